"""When ``Sparsifier`` prunes, and how much."""

import math

_FIRST, _FULL, _LAST = 0.02, 0.64, 0.8  # shares of the run
_CUTS = 300  # in a run, or fewer: more bring little
_INTERVALS = (10, 20)  # the least keeps the cost down; the most keeps the scores fresh
_FEWEST_CUTS = 20
_STEPS_TO_ADAPT = 200  # a shorter run cannot make up for shrinking its weights, and shrinks them less
_GOLDEN = (math.sqrt(5) - 1) / 2


class Schedule:
    """The sparsity rises from step ``first`` to ``full``. Until ``last``, weights may still change places."""

    def __init__(self, steps: int) -> None:
        self.first, self.full, self.last = (math.ceil(share * steps) for share in (_FIRST, _FULL, _LAST))
        self.softness = min(steps / _STEPS_TO_ADAPT, 1)
        least = max(min(_INTERVALS[0], steps // _FEWEST_CUTS), 1)
        self.interval = min(max(steps // _CUTS, least), _INTERVALS[1])

    def is_due(self, step: int) -> bool:
        """Once in ``interval`` steps on average, in no period that tasks taken in turn could share."""
        return step >= self.last or step * _GOLDEN % 1 < 1 / self.interval

    def share(self, step: int, initial: float, final: float) -> float:
        """The kept share eases down on a log scale, which leaves most of the run for the last halvings."""
        if step >= self.full:
            return final
        remaining = (self.full - step) / (self.full - self.first)
        return 1 - (1 - final) * ((1 - initial) / (1 - final)) ** remaining**3
