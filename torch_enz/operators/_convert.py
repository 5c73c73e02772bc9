"""From whatever the caller has to an operator."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import to_tensor
from ._base import Composition, Operator
from ._external import Functions, VectorFunction
from ._finite_difference import FiniteDifference
from ._matrices import Dense, Sparse


def as_operator(A: Any, shape: tuple[int, int] | None = None) -> Operator:
    """Wrap ``A`` as an :class:`Operator`. Solvers do this themselves.

    Args:
        A: A dense or sparse tensor, a NumPy array, a SciPy sparse matrix, an object with ``matvec`` and
            ``rmatvec``, or a pair ``(product, adjoint)`` of functions of one vector, in torch or in NumPy.
        shape: (m, n), for an ``A`` that does not state its own.

    Example:
        >>> double = te.operators.as_operator((lambda x: 2 * x, lambda y: 2 * y), shape=(2, 2))
        >>> double(torch.ones(2))
        tensor([2., 2.])
    """
    return convert(A, shape=shape)


def convert(A: Any, shape: tuple[int, int] | None = None, b: Tensor | None = None) -> Operator:
    """As :func:`as_operator`; a right-hand side ``b`` can stand in for the shape."""
    if isinstance(A, Operator):
        return A
    if isinstance(A, FiniteDifference):
        return A._for_sizes(*(shape or (None if b is None else b.shape[-1], None)))
    if hasattr(A, "tocoo") and hasattr(A, "nnz"):
        return Sparse(_from_scipy(A.tocoo()))
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        numpy = isinstance(getattr(A, "dtype", None), np.dtype | str)
        forward = VectorFunction(A.matvec, getattr(A, "matmat", None), numpy)
        adjoint = VectorFunction(A.rmatvec, getattr(A, "rmatmat", None), numpy)
        shape = getattr(A, "shape", shape)
    elif isinstance(A, tuple | list) and len(A) == 2 and all(map(callable, A)):
        forward, adjoint = map(VectorFunction, A)
    elif callable(A):
        raise TypeError("A is a lone function: pass a pair (product, adjoint), or give it matvec and rmatvec")
    elif np.ma.is_masked(A) or isinstance(A, torch.masked.MaskedTensor):
        raise ValueError("A has masked entries: fill them in, or mask the entries of b that their rows measure")
    else:
        matrix = to_tensor("A", A)
        return Dense(matrix) if matrix.layout == torch.strided else Sparse(matrix)
    if shape is None:
        if b is None:
            raise ValueError("A does not state its shape: wrap it as as_operator(A, shape=(m, n))")
        shape = (b.shape[-1], adjoint(b.new_zeros(b.shape[-1])).shape[-1])
    return Functions(forward, adjoint, (int(shape[0]), int(shape[1])))


def compose(*operators: Any) -> Operator:
    """The product of anything that :func:`as_operator` takes; the last acts first.

    Example:
        >>> te.operators.compose(torch.ones(2, 3), torch.ones(3, 5)).shape
        (2, 5)
    """
    if not operators:
        raise ValueError("compose needs at least one operator, got none")
    found = [None if isinstance(A, FiniteDifference) and not A.image_shape else as_operator(A) for A in operators]
    for place in reversed(range(len(found))):  # a FiniteDifference takes its size from a neighbour
        inner, outer = (found[i] if 0 <= i < len(found) else None for i in (place + 1, place - 1))
        if found[place] is None and inner and len(inner._size) > 1 and inner.shape[0] == inner.shape[1]:
            found[place] = operators[place]._on(inner._size)
        elif found[place] is None:
            found[place] = operators[place]._for_sizes(outer and outer.shape[1], inner and inner.shape[0])
    return reduce(Composition, map(as_operator, found))


def _from_scipy(coo: Any) -> Tensor:
    indices = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    values = to_tensor("A", coo.data)
    return torch.sparse_coo_tensor(indices, values, coo.shape, device="cpu", check_invariants=True)
