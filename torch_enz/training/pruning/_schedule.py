"""When ``Sparsifier`` prunes, and how much."""

import math

_FIRST, _FULL, _LAST = 0.02, 0.64, 0.8  # fractions of the run
_CUTS = 300  # in a run, or fewer: more bring little
_INTERVALS = (10, 20)  # the least keeps the cost down; the most keeps the scores fresh
_FEWEST_CUTS = 20
_STEPS_TO_ADAPT = 200  # a shorter run cannot make up for shrinking its weights, and shrinks them less
_LATEST = 0.25  # of the ramp: with less of it left, a new start would overflow, and is steeper than it should be
_GOLDEN = (math.sqrt(5) - 1) / 2


class Schedule:
    """The sparsity rises from step ``first`` to ``full``. Until ``last``, weights may still change places."""

    def __init__(self, steps: int) -> None:
        self.first, self.full, self.last = (math.ceil(part * steps) for part in (_FIRST, _FULL, _LAST))
        self.softness = min(steps / _STEPS_TO_ADAPT, 1)
        least = max(min(_INTERVALS[0], steps // _FEWEST_CUTS), 1)
        self.interval = min(max(steps // _CUTS, least), _INTERVALS[1])

    def is_due(self, step: int) -> bool:
        """Once in ``interval`` steps on average, in no period that tasks taken in turn could share."""
        return step >= self.last or step * _GOLDEN % 1 < 1 / self.interval

    def sparsity(self, step: int, initial: float, final: float) -> float:
        """The kept fraction eases down on a log scale, which leaves most of the run for the last halvings."""
        if step >= self.full:
            return final
        return 1 - (1 - final) * ((1 - initial) / (1 - final)) ** self._remaining(step) ** 3

    def initial_for(self, step: int, present: float, final: float) -> float:
        """The initial sparsity of the curve that passes through ``present`` at this step. It may be negative."""
        return 1 - (1 - final) * ((1 - present) / (1 - final)) ** min(max(self._remaining(step), _LATEST), 1) ** -3

    def _remaining(self, step: int) -> float:
        return (self.full - step) / max(self.full - self.first, 1)
