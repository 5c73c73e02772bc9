"""Sums over the entries that share a scale. A group of columns and a row of a jointly sparse x are both such a set."""

import torch
from torch import Tensor

from ....measures._magnitudes import floored
from ...core._problem import Problem


class Groups:
    """The groups of a chunk. Its B right-hand sides make P independent problems: 1 if they are ``joint``, else B."""

    def __init__(self, problem: Problem, labels: Tensor, joint: bool) -> None:
        """``labels`` are integers, (n,) or (1, n). With ``joint`` they may also be (B, n)."""
        self.shape, self.problems = problem.unit.shape, 1 if joint else len(problem.b)
        names, index = labels.unique(return_inverse=True)
        self.count, self._index = len(names), (index.expand(self.shape) if joint else index).flatten()
        peaks = problem.unit.amax(1, keepdim=True)
        self._units = (peaks / floored(peaks.amax() if joint else peaks)).square()

    def total(self, values: Tensor) -> Tensor:
        """The sum over each group: (B, n) -> (P, G)."""
        return values.new_zeros(self.problems, self.count).index_add_(1, self._index, values.reshape(self.problems, -1))

    def spread(self, values: Tensor) -> Tensor:
        """Each entry gets the value of its group: (P, G) -> (B, n)."""
        return values.index_select(1, self._index).view(self.shape)

    def pooled(self, values: Tensor) -> Tensor:
        """The sum over each independent problem: (B, ·) -> (P, 1)."""
        return values.reshape(self.problems, -1).sum(1, keepdim=True)

    def pooled_squares(self, squares: Tensor) -> Tensor:
        """The same for values of `Problem.squared_norm`, which has another unit for each right-hand side."""
        return self.pooled(squares * self._units)

    def everywhere(self, holds: Tensor) -> Tensor:
        """Whether something holds for all the right-hand sides of a problem: (B, 1) -> (P, 1)."""
        return torch.all(holds.reshape(self.problems, -1), 1, keepdim=True)
