"""Where a sparse fit is in doubt: the choice between it and the shrunk estimates, and when none is trusted.

Predicted errors decide where they differ clearly. Under a wide kernel they cannot, since a spike and a narrow bump
predict the same b. There the count decides: spikes are believed while they are few beside what A resolves.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...measures._counts import enz
from ...measures._magnitudes import energy
from ..core._problem import Problem
from ..core._result import Status
from ._description_length import count_of
from ._diagnosis import Diagnosis
from ._shrunk import Shrunk

_COUNTING = 0.25  # α below which a prior says that x is sparse
_MANY_SPIKES, _MANY_DEGREES = 0.28, 0.62  # shares of the resolution, from which spikes are not believed
_FEW_SPIKES = 0.2  # the same share, up to which they are believed whatever α is
_FAR_WORSE = 3.0  # a ratio of predicted errors that restores the belief
_BETTER = 10.0  # m times the log of that ratio: about three standard errors
_AS_GOOD = 1.1  # the same ratio, for a clean sparse fit
_SAME = 0.1  # of ‖x‖
_NEAR, _NEAR_IF_COUNTING = 0.4, 2.5  # squared distances from the posterior mean, in posterior variances
_GUESS = 0.5  # an expected error, of ‖x‖, at which a sparse fit is no better than a guess
_UNSURE = 0.3  # one at which x is not trusted: where a search fails, the true error is about 1.4 times the expected
_UNSURE_IF_LOST = 0.15  # the same where the prior says that x is sparse, and no sparse fit was found to match
_UNSURE_IF_TALL = 0.7  # and for m > n, where a wide posterior is plain noise and no failed search
_DENSE, _HANDFUL = 0.4, 8  # x is not sparse if its energy fills this share of the resolution, and so many entries more
_ALL_RESOLVED = 0.9  # of n: x then need not be sparse


class Choice(NamedTuple):
    """The candidates for a batch of problems. ``resolved`` is the resolution, (B, 1)."""

    problem: Problem
    fit: Tensor
    diagnosis: Diagnosis
    independent: Shrunk
    clustered: Shrunk | None
    resolved: Tensor

    def needs_clusters(self) -> Tensor:
        """Where there are any, unless the independent prior confirms a sparse fit that is sure or has few spikes."""
        few = ~self._many_spikes() & (self.independent.alpha < _COUNTING) & (self.diagnosis.error < _GUESS)
        confirmed = self.is_sparse(self.independent) & (self.diagnosis.placed | few)
        return self.independent.clustered & ~confirmed

    def shrunk(self) -> Shrunk:
        """One of the two shrunk estimates, or their mean where they agree."""
        one, other = self.independent, self.clustered
        if other is None:
            return one
        ratio, counting = other.predicted_error / one.predicted_error, one.alpha < _COUNTING
        strained = self._many_spikes() | (one.degrees > _MANY_DEGREES * self.resolved)
        strained = (strained & ~(counting & (ratio > _FAR_WORSE))) | (self.diagnosis.error > _GUESS)
        agree = (self._energy(one.z - other.z) < self._total(one.variance)) & ~counting
        weight = torch.where(agree, 0.5, strained.to(ratio.dtype))
        weight = weight.masked_fill(self.problem.rows * ratio.log() < -_BETTER, 1)
        weight = weight.where(other.clustered & self.needs_clusters(), 0)
        mixed = (torch.where(weight > 0, a + (b - a) * weight, a) for a, b in zip(one[:-1], other))
        return Shrunk._make([*mixed, one.clustered])

    def is_sparse(self, shrunk: Shrunk) -> Tensor:
        """Whether the sparse fit says what the posterior says, or is surely placed and predicts as well."""
        rows, distance = self.problem.rows, self._energy(self.fit - shrunk.z)
        few = count_of(self.fit) <= _FEW_SPIKES * self.resolved  # these pass for giants, and leave α unlearned
        near = torch.where(shrunk.alpha < _COUNTING, _NEAR_IF_COUNTING, _NEAR * few) * self._total(shrunk.variance)
        agreed = (distance <= near) & (distance <= _SAME**2 * self._energy(self.fit))
        predicted = (
            self.problem.squared_residual(self.fit) * rows / (rows - self.diagnosis.degrees).clamp_min(0).square()
        )
        as_good = predicted <= torch.where(self.diagnosis.clean, _AS_GOOD, 1) * shrunk.predicted_error
        return agreed | (self.diagnosis.placed & as_good)

    def verdict(self, shrunk: Shrunk, z: Tensor, sparse: Tensor) -> Tensor:
        """The status of the answers z, of which ``sparse`` marks the sparse fits."""
        n, variance = z.shape[1], self._total(shrunk.variance)
        error = (variance + self._energy(z - shrunk.z)) / (variance + self._energy(shrunk.z))  # NaN for A = 0
        spikes = sparse | (self.independent.alpha < _COUNTING)
        allowed = _UNSURE_IF_TALL if self.problem.rows > n else torch.where(spikes & ~sparse, _UNSURE_IF_LOST, _UNSURE)
        trusted = (error.sqrt() < allowed) & ~(spikes & (self.diagnosis.error > _UNSURE))
        dense = enz(shrunk.z.abs().square(), dim=1)[:, None] > _DENSE * self.resolved + _HANDFUL
        status = torch.where(trusted, Status.CONVERGED, Status.UNDETERMINED)
        status = status.masked_fill(dense & (self.resolved < _ALL_RESOLVED * n), Status.NOT_SPARSE)
        # A fit that is sure in itself and beat the posterior does not answer for the posterior's doubts.
        sure = self.diagnosis.placed & (self.problem.squared_residual(z) < _GUESS**2) & self.is_sparse(shrunk)
        return status.masked_fill(sparse & sure, Status.CONVERGED)

    def _many_spikes(self) -> Tensor:
        return count_of(self.fit) > _MANY_SPIKES * self.resolved

    def _energy(self, z: Tensor) -> Tensor:
        return energy(self.problem.in_proportion(z))

    def _total(self, variance: Tensor) -> Tensor:
        return self._energy(variance.sqrt())
