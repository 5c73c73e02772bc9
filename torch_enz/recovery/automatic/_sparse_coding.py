"""``kind="sparse"`` on many signals with one matrix: forward selection, and the dense search while that pays.

On signals that are compressible and noisy, such as patches of images, the search costs some twenty times as much as
forward selection and finds nothing better. On exactly sparse ones with many nonzeros it finds what forward selection
misses. The fits themselves do not tell the two cases apart, so the search is tried on a few at a time.

Where it is given up, the signals are taken to be compressible. What an ambiguous fit leaves is then partly signal, and
its entries need to prove less than those of an exactly sparse x.
"""

import torch
from torch import Tensor

from ..core._problem import Problem
from ..core._result import Solution, Status
from ..core.fits._description_length import DescriptionLength
from ..core.fits._nested_fits import fit_in_order
from ._search import Search
from .sparse._dense_search import dense_search, improved
from .sparse._greedy import forward_selection

TRIALS = 16  # the search goes on while it settles at least one fit in so many
_LENIENT_COST = -1.0  # of an entry in the description length: the least at which pure noise gets few entries


class SparseCoding:
    """It serves one call of `recover`, and counts the searches over all the chunks of the batch."""

    def __init__(self, search: Search) -> None:
        self.search, self.trials_left = search, TRIALS

    def run(self, problem: Problem, bound: Tensor) -> Solution:
        search, criterion = self.search, DescriptionLength(problem, self.search.bounded)
        order = forward_selection(problem, min(criterion.most, problem.A.shape[0]), search.nonnegative)
        z = fit_in_order(problem, order, criterion, bound, search.nonnegative)[0]
        found, ambiguous = search.judged(problem, bound, z, torch.full_like(order[:, :1], order.shape[1]))
        obliged = found.status == Status.INFEASIBLE
        if len(rows := obliged.nonzero()[:, 0]):
            self._search(problem, bound, found, rows)
        waiting = (ambiguous & ~obliged).nonzero()[:, 0]
        while self.trials_left and len(waiting):
            rows, waiting = waiting[: self.trials_left], waiting[self.trials_left :]
            self.trials_left += TRIALS * int(self._search(problem, bound, found, rows).sum()) - len(rows)
        if not search.bounded and len(rows := waiting):
            part, lenient = problem.select(rows), DescriptionLength(problem, False, _LENIENT_COST)
            z = fit_in_order(part, order[rows], lenient, bound[rows], search.nonnegative)[0]
            found.put(rows, search.judged(part, bound[rows], z, found.iterations[rows])[0])
        return found

    def _search(self, problem: Problem, bound: Tensor, found: Solution, rows: Tensor) -> Tensor:
        """Improve some of the fits in ``found``, and say which of them are now unambiguous."""
        search, part, bound = self.search, problem.select(rows), bound[rows]
        again = dense_search(part, bound, search.bounded, search.nonnegative)
        z = improved(part, again.z, found.z[rows], DescriptionLength(part, search.bounded), bound, search.nonnegative)
        answer, ambiguous = search.judged(part, bound, z, found.iterations[rows] + again.iterations)
        found.put(rows, answer)
        return ~ambiguous
