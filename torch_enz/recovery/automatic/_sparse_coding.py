"""``kind="sparse"`` on many signals with one matrix: forward selection, and the full search while that pays.

On signals that are compressible and noisy, such as patches of images, the full search costs a hundred times as much and
finds nothing better. On exactly sparse ones with many nonzeros it finds what forward selection misses. The fits
themselves do not tell the two cases apart, so the search is tried on a few at a time.

If it is given up while most fits are ambiguous, the signals are taken to be compressible. What such a fit leaves is
then partly signal, and its entries need to prove less than those of an exactly sparse x.
"""

from torch import Tensor

from ..core._chunks import chunks
from ..core._iteration import put, take
from ..core._problem import Problem
from ..core._result import Solution
from ..core.fits._description_length import DescriptionLength
from ..core.fits._forward_selection import forward_selection
from ._search import Fit, Search

TRIALS = 16  # the search goes on while it mends at least one fit in so many
_MENDED = 2.0  # the factor by which it must lower the prediction error for that
_LENIENT_COST = -1.5  # of an entry in the description length: at −2, noisy patches get far more entries


class SparseCoding:
    """It serves one call of `recover`, and counts the searches over all the chunks of the batch."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.trials_left = TRIALS

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        search = self.search
        z = forward_selection(problem, DescriptionLength(problem, search.bounded), bound, search.nonnegative)
        fit = search.judged(problem, bound, z, z.count_nonzero(1)[:, None])
        feasible = search.feasible(problem, bound, z)
        self._search(problem, bound, fit, (~feasible).nonzero()[:, 0])
        waiting = (fit.ambiguous & feasible).nonzero()[:, 0]
        # The worst fits are the likeliest to have missed something.
        waiting = waiting[fit.estimate.noise[waiting, 0].argsort(descending=True)]
        while self.trials_left and len(waiting):
            rows, waiting = waiting.tensor_split([self.trials_left])
            self.trials_left += TRIALS * self._search(problem, bound, fit, rows) - len(rows)
        if not search.bounded and 2 * len(waiting) > len(bound):
            part = problem.select(waiting)
            lenient = DescriptionLength(part, False, _LENIENT_COST)
            z = forward_selection(part, lenient, bound[waiting], search.nonnegative)
            put(fit, waiting, search.judged(part, bound[waiting], z, fit.iterations[waiting]))
        return search.answer(problem, bound, fit.estimate, fit.iterations)

    def _search(self, problem: Problem, bound: Tensor, fit: Fit, places: Tensor) -> int:
        """Replace some of the fits by those of the full search, and count the ones that it mends."""
        mended = 0
        for rows in chunks(places, problem.footprint()):
            old = take(fit, rows, len(bound))
            new = self.search.first_fit(problem.select(rows), bound[rows])
            gain = (old.estimate.prediction_error / new.estimate.prediction_error).nan_to_num(_MENDED)[:, 0]
            mended += int((gain > _MENDED).sum())
            better = (gain > 1).nonzero()[:, 0]
            put(fit, rows[better], take(new, better, len(rows)))
            fit.iterations[rows] = old.iterations + new.iterations
        return mended
