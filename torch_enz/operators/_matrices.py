"""Operators that store their entries."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .._utils._checks import ignoring_warnings, to_tensor
from .._utils._numerics import as_constant
from ..measures._magnitudes import floored, norm
from ._base import Operator


def quiet_sparse() -> AbstractContextManager[None]:
    """The caller did not ask for the CSR layout, and should not be warned about it."""
    return ignoring_warnings("Sparse CSR tensor support is in beta")


def _common_dtype(matrix: Tensor, x: Tensor) -> torch.dtype:
    return torch.promote_types(matrix.dtype, x.dtype)


class Dense(Operator):
    """(m, n), or (B, m, n) for one matrix a problem."""

    def __init__(self, entries: Tensor) -> None:
        if entries.ndim not in (2, 3):
            raise ValueError(f"A must have shape (m, n) or (B, m, n), got {tuple(entries.shape)}")
        self.entries = entries
        self.shape = (entries.shape[-2], entries.shape[-1])
        self.problem_count = len(entries) if entries.ndim == 3 else None

    def forward(self, x: Tensor) -> Tensor:
        return self._rows_times(x, self.entries.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._rows_times(to_tensor("y", y).conj(), self.entries).conj().resolve_conj()

    def _rows_times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        if rows.dtype != matrix.dtype:
            dtype = _common_dtype(matrix, rows)
            rows = rows.to(dtype)
            matrix = matrix.to(dtype)
        if self.problem_count is None:
            return rows @ matrix
        if rows.ndim == 3:  # broadcasting would copy the matrices for each leading index
            return (rows.transpose(0, 1) @ matrix).transpose(0, 1)
        return (rows.unsqueeze(-2) @ matrix).squeeze(-2)

    def cast_like(self, like: Tensor) -> Operator:
        return Dense(as_constant(self.entries).to(like.device, _common_dtype(self.entries, like.real)))

    def select_problems(self, index: Tensor) -> Operator:
        return self if self.problem_count is None else Dense(self.entries[index])

    def select_rows(self, index: Tensor, weights: Tensor) -> Operator:
        return Dense(self.entries.index_select(-2, index) * weights[:, None])

    def form_matrix(self, like: Tensor) -> Tensor:
        return self.entries.to(like.dtype)

    def compute_column_norms(self, like: Tensor) -> Tensor:
        return norm(self.entries, -2).squeeze(-2)


def _compressed(coo: Tensor) -> Tensor:
    """CSR with 32-bit indices where they suffice, which spares each product a conversion."""
    csr = coo.to_sparse_csr()
    if max(*coo.shape, len(csr.values())) >= 2**31:
        return csr
    indices = csr.crow_indices().int(), csr.col_indices().int()
    return torch.sparse_csr_tensor(*indices, csr.values(), csr.shape, device=csr.device, check_invariants=False)


class Sparse(Operator):
    def __init__(self, matrix: Tensor) -> None:
        if matrix.ndim != 2:
            raise ValueError(f"a sparse A must have shape (m, n), got {tuple(matrix.shape)}")
        self.coo = matrix.detach().to_sparse_coo().coalesce()
        self.entries = self.coo.values()
        self.shape = (matrix.shape[0], matrix.shape[1])
        with quiet_sparse():
            self._csr, self._transposed = _compressed(self.coo), _compressed(self.coo.t())

    def forward(self, x: Tensor) -> Tensor:
        return self._times(self._csr, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(self._transposed, to_tensor("y", y).conj().resolve_conj()).conj().resolve_conj()

    @staticmethod
    def _times(matrix: Tensor, x: Tensor) -> Tensor:
        dtype = _common_dtype(matrix, x)
        product = matrix.to(dtype) @ x.reshape(-1, x.shape[-1]).T.to(dtype)
        return product.T.reshape(*x.shape[:-1], matrix.shape[0])

    def cast_like(self, like: Tensor) -> Operator:
        dtype = _common_dtype(self.coo, like)
        unchanged = (dtype, like.device) == (self.coo.dtype, self.coo.device)
        return self if unchanged else Sparse(self.coo.to(like.device, dtype))

    def select_rows(self, index: Tensor, weights: Tensor) -> Operator:
        return Sparse(self.coo.index_select(0, index) * weights[:, None])

    def form_matrix(self, like: Tensor) -> Tensor:
        return self.coo.to_dense().to(like.dtype)

    def compute_column_norms(self, like: Tensor) -> Tensor:
        columns = self.coo.indices()[1]
        magnitudes = self.entries.abs()
        zeros = magnitudes.new_zeros(self.shape[1])
        top = floored(zeros.scatter_reduce(0, columns, magnitudes, "amax"))
        return top * zeros.index_add(0, columns, (magnitudes / top[columns]).square()).sqrt()
