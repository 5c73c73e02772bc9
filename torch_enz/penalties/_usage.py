"""The layer that makes a penalty count codes or experts.

With s the sum of a batch's n vectors of probabilities, and (S, N) the same for the earlier batches,

    f = min(1, max(window − n, 0) / N),    S ← f · S + s,    N ← f · N + n,    usage = S / N.

So the past fills up only what the batch lacks of ``window`` vectors. The gradient is that of s / n, which makes it
an estimate of the gradient that a batch of the window's size would give. Hard assignments get the gradient of the
probabilities: the straight-through estimator of Bengio, Léonard and Courville (2013, arXiv:1308.3432).
"""

from typing import Any

import torch
from torch import Tensor

from .._utils._checks import check_count, check_on_device, to_tensor
from .._utils._numerics import in_func_transform
from .._utils._running import RunningModule
from ..measures._magnitudes import as_float
from ..measures._masks import kept_vectors
from ..measures._ranks import several_ranks, sum_over_ranks
from ._origin import Vectors, with_origin

_VECTORS_PER_CODE = 16  # chance alone lowers the ENZ of n draws by a fraction codes / 2n, which is 3% here


class Usage(RunningModule):
    """The share of each code or expert, Σ p / n over n vectors of probabilities p, to pass to a penalty.

    In training mode the mean runs over the batch, the ranks of ``torch.distributed`` and recent calls, so use one
    layer for each codebook. A code that nothing has chosen then gets a tiny share in place of 0, where a penalty
    has no gradient. In ``eval()`` the mean is that of the batch alone, and no state changes.

    Args:
        hard: Whether to count each vector for its likeliest code alone. The gradient is still that of the
            probabilities.
        window: The number of vectors to pool. Recent calls make up what a batch lacks of it, so 0 turns that off. The
            default is 16 for each code.
        distributed: Whether to pool over the ranks in training mode. Every rank must then make the call.

    Raises:
        ValueError: If ``window`` is negative.

    Example:
        >>> probabilities = torch.tensor([[0.9, 0.1, 0.0], [0.3, 0.7, 0.0]])
        >>> te.Usage()(probabilities), te.Usage(hard=True)(probabilities)
        (tensor([0.6000, 0.4000, 0.0000]), tensor([0.5000, 0.5000, 0.0000]))
    """

    recent: Tensor  # S, and then N; empty until the first batch tells the number of codes

    def __init__(self, *, hard: bool = False, window: int | None = None, distributed: bool = True) -> None:
        super().__init__()
        self.hard = hard
        self.window = None if window is None else check_count("window", window, least=0)
        self.distributed = distributed
        self.register_buffer("recent", torch.zeros(0, dtype=torch.float32))
        self.register_load_state_dict_pre_hook(_take_stored_shape)

    def forward(self, probabilities: Tensor, mask: Tensor | None = None) -> Tensor:
        """Find the shares.

        Args:
            probabilities: A tensor of shape (..., codes), which holds probabilities or one-hot vectors.
            mask: Which vectors count: true or 1 for those that do. It has shape (...), or 1 along any axis.

        Returns:
            A tensor of shape (codes,), in float32 or wider.

        Raises:
            ValueError: If the input holds logits or the indices of codes, if ``mask`` does not fit it, or if the number
                of codes differs from that of earlier batches.
        """
        sums = self._sums(to_tensor("probabilities", probabilities), mask)
        if not self.training:
            return _mean(sums)
        if self.distributed and several_ranks():
            sums = sum_over_ranks(sums)
        usage = _mean(self._with_recent(sums.detach()))
        if not sums.requires_grad:
            return usage
        least = torch.finfo(torch.float32).eps / len(usage)
        usage = _straight_through(torch.where(usage == 0, least, usage), _mean(sums))
        return with_origin(usage, Vectors(probabilities, (-1,), mask))

    def extra_repr(self) -> str:
        return f"hard={self.hard}, window={self.window}, distributed={self.distributed}"

    def _sums(self, given: Tensor, mask: Tensor | None) -> Tensor:
        """The sum of the vectors that count, followed by their number."""
        if given.ndim == 0 or given.shape[-1] == 0 or given.is_complex():
            raise ValueError(
                f"probabilities must be real, of shape (..., codes), got {given.dtype} {tuple(given.shape)}"
            )
        p = as_float(given)
        kept = torch.ones_like(p[..., :1], dtype=torch.bool) if mask is None else kept_vectors(mask, p, (-1,))
        if mask is not None:
            p = torch.where(kept, p, 0)
        p = p.reshape(-1, p.shape[-1])
        kept = kept.flatten().to(p.dtype)
        check_on_device(~(p.detach().amin(-1) < 0), "probabilities holds negative values: for logits, pass a softmax")
        if not given.is_floating_point():
            check_on_device(p <= 1, "probabilities holds integers above 1: for indices, pass their one-hot vectors")
        sums = p.sum(0)
        if self.hard:
            sums = _straight_through(torch.zeros_like(sums).index_add(0, p.argmax(-1), kept), sums)
        return torch.cat([sums, kept.sum(0, keepdim=True)])

    def _with_recent(self, sums: Tensor) -> Tensor:
        codes = len(sums) - 1
        if len(self.recent) not in (0, len(sums)):
            raise ValueError(
                f"probabilities has {codes} codes, and earlier batches had {len(self.recent) - 1}: "
                "use one Usage for each codebook"
            )
        recent = self.recent.to(sums) if len(self.recent) else torch.zeros_like(sums)
        window = _VECTORS_PER_CODE * codes if self.window is None else self.window
        pooled = sums + recent * ((window - sums[-1]) / recent[-1].clamp_min(1)).clamp(0, 1)
        if not in_func_transform():  # a transform's tensors must not outlive it
            # One batch that overflows must not spoil all later ones.
            self.recent = torch.where(pooled.isfinite().all(), pooled, recent)
        return pooled


def _mean(sums: Tensor) -> Tensor:
    return sums[:-1] / sums[-1].detach().clamp_min(1)


def _straight_through(value: Tensor, differentiable: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach())


def _take_stored_shape(module: Usage, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if (stored := state.get(prefix + "recent")) is not None:
        module.recent = torch.zeros_like(stored, device=module.recent.device)
