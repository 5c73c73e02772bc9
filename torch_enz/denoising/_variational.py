"""Minimise ½‖x − y‖² + λ·penalty(√(|Dx|² + ε)) as reweighted total variation, by accelerated dual ascent."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..measures._magnitudes import floored
from ..operators._finite_difference import FiniteDifference
from ..penalties._separable import SeparablePenalty

_STEP = 1 / 8  # 1 / ‖D‖², also with the diagonals at their weight of 1 / √2
_STEPS_PER_WEIGHTING = 4
_STEPS_PER_CHECK = 40


@dataclass(frozen=True)
class Variational:
    penalty: SeparablePenalty
    lam: float
    eps: float
    boundary: str
    isotropic: bool
    diagonals: bool
    pooling: float  # how far a pixel's weight follows the mean of its 3 × 3 neighbours, from 0 to 1
    max_iter: int
    tol: float  # on the root mean square change between two checks

    def __call__(self, noisy: Tensor) -> Tensor:
        """(C, H, W) -> (C, H, W). The channels share their edges."""
        difference = FiniteDifference(self.boundary, diagonals=self.diagonals)
        # The dual of a diagonal is stored times its weight, so that D and its adjoint need none.
        steps = noisy.new_tensor([_STEP, _STEP, _STEP / 2, _STEP / 2][: 4 if self.diagonals else 2]).view(-1, 1, 1)
        root_eps = math.sqrt(self.eps)
        image = checked = noisy = noisy.contiguous()
        dual = ahead = torch.zeros_like(difference(noisy))
        smoothing_dual = noisy.new_zeros(())  # √ε acts as one more difference, which is constant
        for iteration in range(self.max_iter):
            differences = difference(image)
            if iteration % _STEPS_PER_WEIGHTING == 0:
                radius = self._radius(self._squares(differences, 0.5))
            new = torch.addcmul(ahead, differences, steps, out=differences)
            squares = self._squares(new, 2.0)
            if root_eps:
                smoothing_dual = smoothing_dual + _STEP * root_eps
                squares.addcmul_(smoothing_dual, smoothing_dual)
            inside = floored(squares, squares).rsqrt_().mul_(radius).clamp_max_(1)
            new.mul_(inside)
            if root_eps:
                smoothing_dual = inside.mul_(smoothing_dual)
            dual, ahead = new, dual.lerp_(new, 1 + iteration / (iteration + 3))
            image = noisy - difference.adjoint(ahead)
            if (iteration + 1) % _STEPS_PER_CHECK == 0 and iteration + 1 < self.max_iter:
                if (image - checked).square().mean() <= self.tol**2:
                    break
                checked = image
        return noisy - difference.adjoint(dual)

    def _squares(self, differences: Tensor, diagonal_weight: float) -> Tensor:
        """Squares of (C, D, H, W), summed over the channels and, if isotropic, the directions."""
        squares = differences.new_zeros(1 if self.isotropic else differences.shape[1], *differences.shape[2:])
        for channel in differences:
            for direction, plane in enumerate(channel):
                squares[direction % len(squares)].addcmul_(plane, plane, value=diagonal_weight if direction > 1 else 1)
        return squares

    def _radius(self, squares: Tensor) -> Tensor:
        if self.pooling:
            around = pad(squares, (1, 1, 1, 1), "circular" if self.boundary == "periodic" else "replicate")
            around = around[:, :-2] + around[:, 1:-1] + around[:, 2:]
            squares = squares.lerp((around[..., :-2] + around[..., 1:-1] + around[..., 2:]) / 9, self.pooling)
        return self.penalty.slope(squares.add_(self.eps).sqrt_()).mul_(self.lam)
