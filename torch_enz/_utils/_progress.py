"""The one rule by which every long call shows its progress."""

import math
import sys
import time
from contextvars import ContextVar

from tqdm.auto import tqdm

_LONG = 5.0  # seconds
_innermost: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """A bar on standard error. If ``shown`` is ``None``, only a terminal gets one, once the call has proved long."""

    def __init__(self, shown: bool | None, name: str, unit: str, total: int) -> None:
        in_terminal = shown is None and getattr(sys.stderr, "isatty", bool)()
        self._due = time.monotonic() + (0 if shown else _LONG if in_terminal else math.inf)
        self._style = {"desc": name, "unit": f" {unit}", "total": total, "leave": False, "miniters": 0}
        self._bar: tqdm | None = None
        self.done = self.steps = 0

    def __enter__(self) -> "Progress":
        self._token = _innermost.set(self)
        self.advance(0)
        return self

    def __exit__(self, *error: object) -> None:
        _innermost.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int = 1) -> None:
        self.done += count
        if self._bar is None and time.monotonic() >= self._due:
            self._bar = tqdm(initial=self.done, **self._style)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self.steps} steps" if self.steps else "", refresh=False)
            self._bar.update(self.done - self._bar.n)


def note_progress(*, steps: int = 0, solved: int | None = None) -> None:
    """Tell the bar of the present call, from deep in a solver, of more steps or of the problems solved so far."""
    if (progress := _innermost.get()) is not None:
        progress.steps += steps
        progress.advance(0 if solved is None else solved - progress.done)
