"""Modules that keep running statistics."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


class RunningModule(nn.Module):
    """Its buffers follow it to a device but keep their dtype: in half precision a slow average stops moving."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = getattr(self, name)
            if new.dtype != old.dtype:
                setattr(self, name, old.to(new.device))
        return self


def blend(mean: Tensor, value: Tensor, rate: float) -> None:
    """Move a running mean of positive values. The first one starts it; NaN, inf and 0 are passed over."""
    value = value.nan_to_num(0, 0, 0).to(mean.dtype)
    mean.lerp_(value, mean.logical_not().to(mean.dtype).clamp_min_(rate).mul_(value.sign()))
