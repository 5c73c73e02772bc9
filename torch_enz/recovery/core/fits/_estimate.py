"""What a method reports of its answer."""

from typing import NamedTuple

from torch import Tensor

from .._problem import Problem

UNTRUSTED = 1 / 3  # the expected error, over ‖x‖, from which an answer is flagged


class Estimate(NamedTuple):
    """z is (B, n), and the others (B, 1)."""

    z: Tensor
    variance: Tensor  # the squared error that the method expects of itself, in the units of `Problem.squared_norm`
    noise: Tensor  # σ²
    prediction_error: Tensor  # the variance of a new measurement around Az

    def relative_error(self, problem: Problem) -> Tensor:
        return relative_error(problem.squared_norm(self.z), self.variance)


def relative_error(squared_norm: Tensor, variance: Tensor) -> Tensor:
    """The expected ‖x̂ − x‖ / ‖x‖, where ‖x‖² is about ‖x̂‖² plus the variance."""
    return (1 + squared_norm / variance).rsqrt().nan_to_num(1)
