"""The entropy prox on the singular values of many small matrices, from matrix products alone.

The prox multiplies each singular value s of M by a gain. With G = MMᵀ, and k such that ‖G‖ ≤ R·2ᵏ, squaring k times
gives

    E = (I − G / (R·2ᵏ))^(2ᵏ) ≈ exp(−G / R),

and the gain is close to I − Σ cⱼ·E^(2ʲ), with c fitted by least squares. That rounds off the prox's jump, and is
several times faster than any batched decomposition. Each matrix has its own k, so its result does not depend on the
others.
"""

from functools import cache

import torch
from torch import Tensor

from ...penalties._unnormalized import UnnormalizedEntropyPenalty

_REACH = 4.0  # R: the prox leaves an s² much above it as it is
_TERMS = 5
_MOST_SQUARINGS = 48  # beyond it double precision has no digit left for the noise
_NODES = 256


@cache
def _coefficients(threshold: float, scale: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """c for each k, with the gain at s = 0 held at 0: (k, j)."""
    exact = {"dtype": torch.float64, "device": "cpu"}
    counts = 2 ** torch.arange(_MOST_SQUARINGS + 1, **exact)[:, None]  # type: ignore[call-overload]
    values = (_REACH * counts.clamp_max(8)).sqrt() * torch.arange(1, _NODES + 1, **exact) / (_NODES + 1)  # type: ignore[call-overload]
    removed = 1 - UnnormalizedEntropyPenalty(scale).prox(values, threshold * scale) / values
    log_e = counts * torch.log1p(-values.square() / (_REACH * counts))
    first, *others = (torch.exp(log_e * 2**j) for j in range(_TERMS))
    rest = torch.linalg.lstsq(torch.stack(others, -1) - first[..., None], (removed - first)[..., None]).solution[..., 0]
    return torch.cat([1 - rest.sum(1, keepdim=True), rest], 1).to(device, dtype)


def spectral_prox(matrices: Tensor, unit: float, threshold: float, scale: float) -> tuple[Tensor, Tensor]:
    """Shrink (B, K, d) matrices, with s, the threshold and C measured in ``unit``. Also return the ranks kept."""
    wide = matrices.shape[1] <= matrices.shape[2]
    gram = matrices @ matrices.mT if wide else matrices.mT @ matrices
    reach = _REACH * unit**2
    squarings = (torch.linalg.matrix_norm(gram) / reach).log2_().ceil_().clamp_(0, _MOST_SQUARINGS)
    power = _squared(_plus_identity(gram.mul_((-(0.5**squarings) / reach)[:, None, None])), squarings)
    weights = -_coefficients(threshold, scale, gram.dtype, gram.device)[squarings.long(), :, None, None]
    gain = power * weights[:, 0]
    for term in range(1, _TERMS):
        power, gram = torch.bmm(power, power, out=gram), power
        gain.addcmul_(power, weights[:, term])
    _plus_identity(gain)
    return gain @ matrices if wide else matrices @ gain, gain.diagonal(dim1=1, dim2=2).sum(1)


def _plus_identity(matrices: Tensor) -> Tensor:
    matrices.diagonal(dim1=1, dim2=2).add_(1)
    return matrices


def _squared(matrices: Tensor, times: Tensor) -> Tensor:
    """Square each matrix its own number of times."""
    order = times.argsort(descending=True)
    counts = (times > torch.arange(_MOST_SQUARINGS, device=times.device)[:, None]).sum(1).tolist()
    work = matrices.index_select(0, order)
    for count in filter(None, counts):
        work[:count] = torch.bmm(work[:count], work[:count], out=matrices[:count])
    return work.index_select(0, order.argsort())
