"""The operator interface, and operators made of operators."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce, singledispatch
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils._checks import check_count, to_tensor
from ..measures._magnitudes import norm

_PROBES = 24


class Operator(ABC):
    """A linear map of ``shape`` (m, n), applied along the last axis of tensors with any leading axes.

    A subclass sets ``shape`` and defines :meth:`forward` and :meth:`adjoint`. The others follow from them:

    - ``A(x)`` is the product along the last axis. It takes a tensor or a NumPy array, and gives a tensor.
    - ``A @ x`` and ``y @ A`` are matrix products as in NumPy, and give a NumPy array for a NumPy array.
    - ``A @ B`` is the composition with another operator or a sparse matrix.
    - ``A.H`` is the adjoint, as an operator.

    A :class:`~torch_enz.Solver` asks nothing of an operator but what is listed here. Every other method has a default
    that needs only the two products, and a subclass may replace it with a faster or more exact one.

    Example:
        >>> class RunningSum(te.operators.Operator):
        ...     shape = (3, 3)
        ...     def forward(self, x):
        ...         return x.cumsum(-1)
        ...     def adjoint(self, y):
        ...         return y.flip(-1).cumsum(-1).flip(-1)
        >>> RunningSum()(torch.ones(3))
        tensor([1., 2., 3.])
        >>> RunningSum().H @ RunningSum()
        RunningSum(shape=(3, 3)).H @ RunningSum(shape=(3, 3))
    """

    shape: tuple[int, int]
    _size: tuple[int, ...] = ()  # the shape of x before it was flattened, if known
    _output_size: tuple[int, ...] = ()  # likewise for Ax
    _ndim = 2  # of x, for a map that takes any size
    __array_ufunc__ = None  # makes NumPy leave ``array @ A`` to the operator

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Multiply by A.

        Args:
            x: A tensor of shape (..., n).

        Returns:
            Ax, of shape (..., m).
        """

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Multiply by the conjugate transpose of A.

        Args:
            y: A tensor of shape (..., m).

        Returns:
            Aᴴy, of shape (..., n).
        """

    def __call__(self, x: Any) -> Tensor:
        """Multiply by A along the last axis.

        Args:
            x: A tensor or a NumPy array of shape (..., n).

        Returns:
            Ax, as a tensor of shape (..., m).
        """
        return self.forward(to_tensor("x", x))

    @property
    def H(self) -> "Operator":
        """The adjoint Aᴴ, of shape (n, m)."""
        return Adjoint(self)

    @cached_property
    def problem_count(self) -> int | None:
        """B, where each problem of a batch has its own map and x has the shape (..., B, n). Otherwise ``None``."""
        return vars(self).get("_batch")  # the name in older pickles

    def form_matrix(self, like: Tensor) -> Tensor:
        """Form the matrix, by default from min(m, n) products.

        Args:
            like: A tensor with the dtype and the device to work in.

        Returns:
            A tensor of shape (m, n), or (B, m, n) where each problem has its own map.
        """
        m, n = self.shape
        basis = for_each_problem(self, torch.eye(min(m, n), dtype=like.dtype, device=like.device))
        matrix = self.adjoint(basis).conj().movedim(0, -2) if m <= n else self(basis).movedim(0, -1)
        return matrix.resolve_conj().contiguous()

    def compute_column_norms(self, like: Tensor) -> Tensor:
        """Find the ℓ2 norm of each column.

        By default those of a large map are estimated from 24 fixed random probes, and are taken as equal unless they
        clearly differ.

        Args:
            like: A tensor with the dtype and the device to work in.

        Returns:
            A real tensor of shape (n,) or (B, n).
        """
        if min(self.shape) <= 2 * _PROBES:
            return norm(self.form_matrix(like), -2).squeeze(-2)
        probes = for_each_problem(self, seeded_normal((_PROBES, self.shape[0]), like))
        norms = norm(torch.stack([self.adjoint(probe) for probe in probes]), 0)[0] / math.sqrt(_PROBES)
        typical = _median(norms)
        deviation = (norms / typical).log()
        sampling_error = math.sqrt(0.5 / _PROBES)
        alike = _median(deviation.abs()) < sampling_error
        return torch.where(alike & (deviation.abs() < 7 * sampling_error), typical, norms)

    def cast_like(self, like: Tensor) -> "Operator":
        """Move what the map stores to where the work is done. By default nothing moves.

        Args:
            like: A tensor with the dtype and the device to work in.

        Returns:
            The same map.
        """
        return self

    def select_problems(self, index: Tensor) -> "Operator":
        """Keep the maps of some problems. A subclass that sets ``problem_count`` must define this.

        Args:
            index: The places of those problems in the batch. A place may come more than once.

        Returns:
            Their maps, or this operator if all problems share it.
        """
        return self

    def select_rows(self, index: Tensor, weights: Tensor) -> "Operator":
        """Keep some measurements, as a masked b needs.

        Args:
            index: The rows to keep.
            weights: A real factor for each of them.

        Returns:
            A map of shape (len(index), n).
        """
        return Composition(Rows(self.shape[0], index, weights), self)

    def __matmul__(self, other: Any) -> Any:
        return _product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _product(other, self)

    def __repr__(self) -> str:
        return f"{type(self).__name__.lstrip('_')}(shape={self.shape})"

    def _sized(
        self, image: Sequence[int] | None = None, *, fallback: Sequence[int] = (), m: int = 0, n: int = 0
    ) -> "Operator":
        """The map with a definite shape. Only one that takes images of any size needs these hints.

        ``image`` is the shape of x. Failing that and a shape of its own, it takes ``fallback``, or a square image
        that gives m rows or n columns.
        """
        return self

    def _with_margins(self) -> "Operator":
        """The map of a larger scene, where the measurements depend on what lies outside the image."""
        return self

    def _without_margins(self, image: Tensor) -> Tensor:
        return image


@singledispatch
def as_factor(A: Any) -> Operator:
    """A factor of a product as an operator. The module that wraps matrices and functions registers them here."""
    return A


def composed(*factors: Any) -> Operator:
    """The product of the factors, of which the last acts first."""
    found = [A if isinstance(A, Operator) else as_factor(A) for A in factors]
    for place in reversed(range(len(found))):  # an operator that takes any size gets it from a neighbour
        inner, outer = (found[i] if 0 <= i < len(found) else None for i in (place + 1, place - 1))
        (n, inner_n), (_, m) = (getattr(neighbour, "shape", (0, 0)) for neighbour in (inner, outer))
        image = inner._size if inner and len(inner._size) > 1 and n == inner_n else ()
        found[place] = found[place]._sized(fallback=image, m=m, n=n)
    return reduce(Composition, found)


def _product(left: Any, right: Any) -> Any:
    """``left @ right``, of which at least one is an operator."""
    other = right if isinstance(left, Operator) else left
    if not isinstance(other, Tensor | np.ndarray | list) or getattr(other, "layout", torch.strided) != torch.strided:
        return composed(left, right)
    values = to_tensor("the other factor", other)
    A = left if other is right else right.H
    if values.ndim not in (1, 2):
        raise ValueError(f"@ takes a vector or a matrix, got shape {tuple(values.shape)}: for a batch, call A(x)")
    rows = values.t() if other is right else values.conj()
    A = A._sized(n=rows.shape[-1])
    if rows.shape[-1] != A.shape[1]:
        shapes = (A.shape, tuple(values.shape)) if other is right else (tuple(values.shape), A.shape[::-1])
        raise ValueError(f"cannot multiply shapes {shapes[0]} and {shapes[1]}: the inner sizes differ")
    if A.problem_count is not None:
        raise ValueError(f"@ takes a single map, and A holds {A.problem_count}: call A(x)")
    result = A(rows).t() if other is right else A(rows).conj().resolve_conj()
    return result if isinstance(other, Tensor) else result.numpy(force=True)


def for_each_problem(A: Operator, vectors: Tensor) -> Tensor:
    """Vectors (k, ·) in the shape in which A takes them, whether or not each problem has its own map."""
    return vectors if A.problem_count is None else vectors[:, None].expand(-1, A.problem_count, -1)


def _median(x: Tensor) -> Tensor:
    """``torch.median`` is refused on CUDA in deterministic mode, and ``torch.quantile`` beyond 2²⁴ values."""
    return x.sort().values[..., (x.shape[-1] - 1) // 2, None]


def seeded_normal(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """The same draws on every call, without touching the global random state."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def pixel_axes(shape: Sequence[int]) -> tuple[int, int]:
    """Those of an image's height and width, from the end."""
    if len(shape) not in (2, 3):
        raise ValueError(f"an image must have shape (H, W), (C, H, W) or (H, W, C), got {tuple(shape)}")
    return (-3, -2) if len(shape) == 3 and shape[2] <= 4 < shape[0] else (-2, -1)


class OnImages(Operator):
    """A map of arrays of one shape, which it takes flattened or as they are."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        self._size = tuple(check_count("shape", side) for side in (shape if isinstance(shape, Sequence) else (shape,)))

    @cached_property
    def _length(self) -> int:
        return math.prod(self._size)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, size={self._size})"

    def _as_image(self, x: Tensor) -> Tensor:
        x = to_tensor("x", x)
        if x.shape[-1:] == (self._length,):
            return x.unflatten(-1, self._size)
        if x.shape[-len(self._size) :] != self._size:
            raise ValueError(f"A takes shape (..., {self._length}), or images of {self._size}, got {tuple(x.shape)}")
        return x

    def _shaped_like(self, image: Tensor, given: Tensor) -> Tensor:
        return image.flatten(-len(self._size)) if given.shape[-1] == self._length else image


class Adjoint(Operator):
    def __init__(self, inner: Operator) -> None:
        self.inner = inner
        self.problem_count = inner.problem_count
        if hasattr(inner, "shape"):
            self.shape = (inner.shape[1], inner.shape[0])

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner(y)

    @property
    def H(self) -> Operator:
        return self.inner

    def __repr__(self) -> str:
        return f"({self.inner!r}).H" if isinstance(self.inner, Composition) else f"{self.inner!r}.H"

    def _sized(
        self, image: Sequence[int] | None = None, *, fallback: Sequence[int] = (), m: int = 0, n: int = 0
    ) -> Operator:
        return Adjoint(self.inner._sized(m=n, n=m))

    def cast_like(self, like: Tensor) -> Operator:
        return Adjoint(self.inner.cast_like(like))

    def select_problems(self, index: Tensor) -> Operator:
        return Adjoint(self.inner.select_problems(index))


class Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(f"cannot compose shapes {outer.shape} and {inner.shape}: the inner sizes differ")
        self.outer = outer
        self.inner = inner
        self.shape = (outer.shape[0], inner.shape[1])
        self.problem_count = inner.problem_count if outer.problem_count is None else outer.problem_count
        self._size = inner._size

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(to_tensor("y", y)))

    def __repr__(self) -> str:
        return f"{self.outer!r} @ {self.inner!r}"

    def cast_like(self, like: Tensor) -> Operator:
        return Composition(self.outer.cast_like(like), self.inner.cast_like(like))

    def _with_margins(self) -> Operator:
        return Composition(self.outer, self.inner._with_margins())

    def _without_margins(self, image: Tensor) -> Tensor:
        return self.inner._without_margins(image)

    def select_problems(self, index: Tensor) -> Operator:
        return Composition(self.outer.select_problems(index), self.inner.select_problems(index))


class Diagonal(Operator):
    """Real weights, (n,) or (B, n)."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.shape = (weights.shape[-1],) * 2
        self.problem_count = len(weights) if weights.ndim == 2 else None

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weights

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def select_problems(self, index: Tensor) -> Operator:
        return self if self.problem_count is None else Diagonal(self.weights[index])


class Rows(Operator):
    """Some of m entries, each times its real weight."""

    def __init__(self, m: int, index: Tensor, weights: Tensor) -> None:
        self.index = index
        self.weights = weights
        self.shape = (len(index), m)

    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.index) * self.weights

    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_zeros(*y.shape[:-1], self.shape[1]).index_add_(-1, self.index, y * self.weights)
