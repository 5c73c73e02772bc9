"""Operators that call someone else's code."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import to_tensor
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy code may grumble at this one trial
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
        self._forward, self._adjoint, self.shape = forward, adjoint, shape

    def forward(self, x: Tensor) -> Tensor:
        return self._sized(self._forward(x), self.shape[0], "product")

    def adjoint(self, y: Tensor) -> Tensor:
        return self._sized(self._adjoint(y), self.shape[1], "adjoint")

    def _sized(self, result: Tensor, length: int, name: str) -> Tensor:
        if result.shape[-1] != length:
            raise ValueError(f"the {name} of A must give {length} values, got {result.shape[-1]}")
        return result


def is_physics(candidate: Any) -> bool:
    return callable(getattr(candidate, "A", None)) and callable(getattr(candidate, "A_adjoint", None))


class Physics(Operator):
    """deepinv's ``A`` and ``A_adjoint`` on a batch of flattened images. Calling the physics would add noise.

    A physics may hold a mask for each image, so it always sees the whole batch, with zeros in idle places.
    """

    def __init__(self, physics: Any, x_shape: torch.Size, y_shape: torch.Size, index: Tensor) -> None:
        self.physics, self.x_shape, self.y_shape, self.index = physics, x_shape, y_shape, index
        self.shape = (math.prod(y_shape[1:]), math.prod(x_shape[1:]))
        self._batch = len(index)

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(self.physics.A, x, self.x_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(self.physics.A_adjoint, y, self.y_shape)

    def _apply(self, function: Callable[[Tensor], Tensor], rows: Tensor, shape: torch.Size) -> Tensor:
        if rows.ndim > 2:
            return torch.stack([self._apply(function, part, shape) for part in rows])
        whole = rows.new_zeros(shape[0], rows.shape[-1]).index_copy_(0, self.index, rows)
        return function(whole.view(shape)).flatten(1)[self.index]

    def _select(self, index: Tensor) -> Operator:
        return Physics(self.physics, self.x_shape, self.y_shape, self.index[index])
