"""Operators that call someone else's code."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils._checks import ignoring_warnings, to_tensor
from .._utils._numerics import as_constant
from ..measures._magnitudes import as_float
from ._base import Operator


class VectorFunction:
    """A function of one vector, on tensors or on NumPy arrays, made to take tensors with leading axes."""

    def __init__(self, function: Callable[[Any], Any], on_columns: Any = None, numpy: bool = False) -> None:
        self.function = function
        self.on_columns = on_columns  # the same function for a matrix of vectors, as SciPy's matmat
        self.numpy: bool | None = numpy or None  # None until the first call has shown it
        self.mappable = True

    def __call__(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        if self.numpy is None:
            self.numpy = not self._takes_tensors(rows[0])
        result = self._on_one(rows[0])[None] if len(rows) == 1 else self._on_many(rows)
        # Keep the caller's precision, which NumPy code often widens unasked.
        dtype = torch.promote_types(x.dtype, torch.complex64) if result.is_complex() else x.dtype
        return result.to(dtype).reshape(*x.shape[:-1], -1)

    def _takes_tensors(self, vector: Tensor) -> bool:
        with ignoring_warnings():  # NumPy code may grumble at this one trial
            try:
                return isinstance(self.function(vector.clone()), Tensor)
            except (TypeError, AttributeError):
                return False

    def _on_one(self, vector: Tensor) -> Tensor:
        if self.numpy:
            return self._through_numpy(self.function, vector).flatten()
        return self.function(vector.clone()).flatten().clone()

    def _on_many(self, rows: Tensor) -> Tensor:
        if self.numpy and self.on_columns is not None:
            return self._through_numpy(self.on_columns, rows.T).T
        if self.mappable and not self.numpy:
            try:
                return torch.vmap(self.function)(rows.clone()).flatten(1)
            except (RuntimeError, TypeError, AttributeError, ValueError):  # a real fault recurs in the loop
                self.mappable = False
        return torch.stack([self._on_one(row) for row in rows])

    @staticmethod
    def _through_numpy(function: Callable[[Any], Any], x: Tensor) -> Tensor:
        # Copies both ways: the function may write to its argument, or reuse its result's memory.
        result = np.array(function(x.numpy(force=True).copy()))
        return to_tensor("the operator's result", result, x.device)


class Functions(Operator):
    def __init__(self, forward: VectorFunction, adjoint: VectorFunction, shape: tuple[int, int]) -> None:
        self._forward = forward
        self._adjoint = adjoint
        self.shape = shape

    def forward(self, x: Tensor) -> Tensor:
        return self._checked(self._forward(x), self.shape[0], "product")

    def adjoint(self, y: Tensor) -> Tensor:
        return self._checked(self._adjoint(to_tensor("y", y)), self.shape[1], "adjoint")

    def _checked(self, result: Tensor, length: int, name: str) -> Tensor:
        if result.shape[-1] != length:
            raise ValueError(f"the {name} of A must give {length} values, got {result.shape[-1]}")
        return result


def is_physics(candidate: Any) -> bool:
    return callable(getattr(candidate, "A", None)) and callable(getattr(candidate, "A_adjoint", None))


class Physics(Operator):
    """deepinv's ``A`` and ``A_adjoint`` on a batch of flattened images. Calling the physics would add noise.

    A physics may hold a mask for each image, so it always sees the whole batch, with zeros in idle places. A stacked
    one gives a list of measurements, which are joined. Problems that share a place take turns in it.
    """

    def __init__(self, physics: Any, x_shape: torch.Size, y: Any, index: Tensor) -> None:
        self.physics = physics
        self.x_shape = x_shape
        self.y = y
        self.index = index
        self.shape = (sum(math.prod(part.shape[1:]) for part in _parts(y)), math.prod(x_shape[1:]))
        self.problem_count = len(index)
        places, order = index.sort(stable=True)
        turns = torch.arange(len(index), device=index.device) - torch.searchsorted(places, places)
        self._turns = turns.scatter(0, order, turns)
        self._turn_count = int(turns.max()) + 1 if len(index) else 1

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(lambda whole: _joined(self.physics.A(whole.view(self.x_shape))), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(lambda whole: self.physics.A_adjoint(self._split(whole)).flatten(1), y)

    def _split(self, rows: Tensor) -> Any:
        shapes = [part.shape for part in _parts(self.y)]
        parts = [p.reshape(s) for p, s in zip(rows.split([math.prod(s[1:]) for s in shapes], 1), shapes)]
        return parts[0] if isinstance(self.y, Tensor) else type(self.y)(parts)

    def _apply(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        if rows.ndim > 2:
            return torch.stack([self._apply(function, part) for part in rows])
        places = (self._turns, self.index)
        batches = rows.new_zeros(self._turn_count, self.x_shape[0], rows.shape[-1]).index_put(places, rows)
        return torch.stack([function(batch) for batch in batches])[places]

    def select_problems(self, index: Tensor) -> Operator:
        return Physics(self.physics, self.x_shape, self.y, self.index[index])


def read_physics(physics: Any, y: Any) -> tuple[Physics, Tensor]:
    """The operator, and the measurements as (B, m)."""
    stacked = not isinstance(y, Tensor | np.ndarray) and all(isinstance(part, Tensor) for part in y)
    y = type(y)([as_float(as_constant(part)) for part in y]) if stacked else as_float(as_constant(to_tensor("y", y)))
    try:
        x_shape = physics.A_adjoint(y).shape
        rows = _joined(y)
    except (RuntimeError, IndexError, AssertionError) as error:
        shapes = " and ".join(f"{tuple(part.shape)} in {part.dtype}" for part in _parts(y))
        raise ValueError(
            f"the physics does not take measurements of shape {shapes}: {error}. Pass them as physics.A(x) returns them"
        ) from error
    return Physics(physics, x_shape, y, torch.arange(len(rows), device=rows.device)), rows


def _parts(y: Any) -> list[Tensor]:
    return [y] if isinstance(y, Tensor) else list(y)


def _joined(y: Any) -> Tensor:
    return torch.cat([part.flatten(1) for part in _parts(y)], 1)
