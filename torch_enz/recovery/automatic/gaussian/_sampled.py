"""The posterior of `_exact.py` from products with A alone.

Conjugate gradients solve (AᴴA + σ²/q)·z = Aᴴb + σ²c/q. The same solve with random c ~ N(0, q) and b ~ N(0, σ²) gives
a draw from the posterior around its mean. For such a draw E|zᵢ|² = 1/(1/qᵢ + 1/eᵢ), the gradient g has
E|gᵢ|² = 1/(qᵢ + eᵢ), and the misfit has the freedom as its mean. That gives the cavity variance e, which a
block of columns shares.

Papandreou and Yuille, "Gaussian sampling by local perturbations", 2010.
"""

import torch
from torch import Tensor

from ...._inverse._trace import random_signs
from ....measures._magnitudes import energy, floored
from ...core._iterative_ridge import solve_ridge
from ...core._problem import Problem
from ._exact import Cavity, Posterior, Sites

_MANY = 8192  # columns from which one draw does as well as two; more than two never showed in the error
_BLOCK = 512  # columns: enough draws to find their variance within a tenth


class SampledPosterior:
    """Each call starts from what the last one found."""

    def __init__(self, problem: Problem) -> None:
        m, n = problem.A.shape
        draws = 1 if n >= _MANY else 2
        self.centres = random_signs((draws, 1, n), problem.b, seed=1)
        self.errors = random_signs((draws, 1, m), problem.b, seed=2)
        self.block = torch.arange(n, device=problem.b.device) * max(1, n // _BLOCK) // n
        self.last: Cavity | None = None

    def __call__(self, problem: Problem, sites: Sites) -> Posterior:
        variances, noise = sites.variances, sites.noise
        centres = torch.cat([sites.centres[None], self.centres * variances.sqrt()])
        sides = torch.cat([problem.b[None], self.errors * noise.sqrt()])
        last = self.last or Cavity(centres, variances.mean(1, keepdim=True) + noise)
        start = centres + (last.mean - centres) * (variances / (variances + last.variance))
        z, residual, gradient = solve_ridge(problem.A, sides, noise / variances, centres, start)
        gradient /= noise

        error, drawn = last.variance, z[1:].abs().square().mean(0)
        for _ in range(2):  # each round halves the error of log e
            spread = self._pooled(drawn * (1 / variances + 1 / error))
            gradients = self._pooled(gradient[1:].abs().square().mean(0) * (variances + error))
            error = torch.maximum(error * (spread / floored(gradients)).sqrt(), noise)
        self.last = Cavity(z + error * gradient, error)
        misfits = energy(residual) / noise
        cavity, determined = Cavity(self.last.mean[0], error), variances / (variances + error)
        return Posterior(z[0], cavity, determined, misfits[0], floored(misfits[1:].mean(0)), drawn)

    def _pooled(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values).index_add_(1, self.block, values)[:, self.block]
