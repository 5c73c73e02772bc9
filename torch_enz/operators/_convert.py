"""From whatever the caller has to an operator."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils._checks import to_tensor
from ._base import Operator, as_factor, composed
from ._external import Functions, VectorFunction
from ._matrices import Dense, Sparse


@as_factor.register(object)
def as_operator(A: Any, shape: tuple[int, int] | None = None) -> Operator:
    """Wrap ``A`` as an :class:`Operator`. Solvers do this themselves.

    Args:
        A: A dense or sparse tensor, a NumPy array, a SciPy sparse matrix, an object with ``matvec`` and
            ``rmatvec``, or a pair ``(product, adjoint)`` of functions of one vector, in torch or in NumPy.
        shape: (m, n), for an ``A`` that does not state its own.

    Returns:
        An :class:`Operator`, which is ``A`` itself if that is one.

    Raises:
        ValueError: If the shape is not known, or is not that of a matrix or a batch of them.
        TypeError: If ``A`` is none of these.

    Example:
        >>> double = te.operators.as_operator((lambda x: 2 * x, lambda y: 2 * y), shape=(2, 2))
        >>> double(torch.ones(2))
        tensor([2., 2.])
    """
    return convert(A, shape=shape)


def convert(A: Any, shape: tuple[int, int] | None = None, b: Tensor | None = None) -> Operator:
    """As :func:`as_operator`; a right-hand side ``b`` can stand in for the shape."""
    if isinstance(A, Operator):
        m, n = shape or (0 if b is None else b.shape[-1], 0)
        return A._sized(m=m, n=n)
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


def for_images(A: Any, shape: tuple[int, ...]) -> tuple[Operator, tuple[int, ...]] | None:
    """If measurements of this shape are images that A gives: A at their size, and the shape of their x."""
    if not isinstance(A, Operator) or len(shape) <= 2:
        return None
    sized = A._sized(shape[-A._ndim :])
    axes = len(sized._output_size)
    return (sized, (*shape[:-axes], *sized._size)) if axes and shape[-axes:] == sized._output_size else None


def compose(*operators: Any) -> Operator:
    """Multiply operators, without forming a matrix.

    Args:
        *operators: Anything that :func:`as_operator` takes. The last one acts first.

    Returns:
        The product, as an :class:`Operator`.

    Raises:
        ValueError: If there is no operator, or the inner sizes differ.

    Example:
        >>> te.operators.compose(torch.ones(2, 3), torch.ones(3, 5)).shape
        (2, 5)
    """
    if not operators:
        raise ValueError("compose needs at least one operator, got none")
    return composed(*operators)


def _from_scipy(coo: Any) -> Tensor:
    indices = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    values = to_tensor("A", coo.data)
    return torch.sparse_coo_tensor(indices, values, coo.shape, device="cpu", check_invariants=True)
