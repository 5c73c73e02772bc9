"""Least squares from a start, by the accelerated gradient steps of `core/_proximal.py`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import energy
from .._iteration import Checkpoint, attainable, iterate, settled
from .._problem import Problem
from .._proximal import Descent, descend, start_descent
from .._result import Solution

_TOLERANCE = 1e-6  # the gradient over the residual
_PERIOD = 10
_STEPS = 500


class _State(NamedTuple):
    descent: Descent
    barrier: Tensor  # an infinite threshold holds an entry at zero
    enough: Tensor


class Refit:
    def __init__(self, nonnegative: bool) -> None:
        self.nonnegative = nonnegative

    def on_support(self, problem: Problem, z: Tensor, support: Tensor | None = None) -> Solution:
        """Move the entries in ``support``, by default the nonzeros of z."""
        barrier = torch.zeros_like(problem.unit).masked_fill_(z == 0 if support is None else ~support, math.inf)
        return iterate(self, problem, _State(start_descent(problem, z), barrier, 0 * problem.size), _STEPS, _PERIOD)

    def down_to(self, problem: Problem, z: Tensor, bound: Tensor) -> Solution:
        """Move every entry, and stop at the first step within ``bound``."""
        state = _State(start_descent(problem, z), torch.zeros_like(problem.unit), bound.square() - problem.leftover)
        return iterate(self, problem, state, _STEPS, _PERIOD)

    def _step(self, problem: Problem, state: _State, iteration: int) -> _State:
        new = descend(problem, state.descent, state.barrier, momentum=True, nonnegative=self.nonnegative)
        arrived = energy(state.descent.fit - problem.b) < state.enough
        z = torch.where(arrived, state.descent.z, new.z)
        fit = torch.where(arrived, state.descent.fit, new.fit)
        return state._replace(descent=new._replace(z=z, fit=fit))

    def _review(self, problem: Problem, state: _State) -> tuple[_State, Checkpoint]:
        squared_residual = energy(state.descent.fit - problem.b)
        tolerance = (_TOLERANCE * squared_residual.sqrt()).clamp_min(attainable(0, problem.b) / 10)
        done = (state.descent.slack <= tolerance) | (squared_residual < state.enough)
        return state, settled(state.descent.z, state.enough, squared_residual, done)
