"""How much to process at once."""

from torch import Tensor

_CACHED = 2**21  # values that a CPU keeps close at hand
_SATURATING = 2**25  # values that keep a GPU busy


def at_once(like: Tensor, size: int) -> int:
    """The number of items of ``size`` values."""
    return max((_CACHED if like.is_cpu else _SATURATING) // size, 1)
