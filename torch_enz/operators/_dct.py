"""The orthonormal DCT-II, which torch lacks."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from .._utils._numerics import in_func_transform
from ..measures._magnitudes import as_float


def dct(x: Tensor, axes: tuple[int, ...], *, inverse: bool = False) -> Tensor:
    x = as_float(x)
    if x.is_complex():
        return torch.complex(dct(x.real, axes, inverse=inverse), dct(x.imag, axes, inverse=inverse))
    if _scipy_serves(x):
        import scipy.fft  # thrice as fast inside a solver: it keeps its plans, where torch makes them anew

        transform = scipy.fft.idctn if inverse else scipy.fft.dctn
        return torch.from_numpy(
            transform(x.numpy(force=True), axes=axes, norm="ortho", workers=torch.get_num_threads())
        )
    for axis in axes:
        x = (_inverse_dct if inverse else _dct)(x.transpose(axis, -1)).transpose(axis, -1)
    return x


def _scipy_serves(x: Tensor) -> bool:
    return x.is_cpu and not torch.is_grad_enabled() and not in_func_transform()


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # the cached tensors must stay usable under autograd
def _twiddles(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The factors from the half spectrum of the reordered signal to its DCT, and their inverses."""
    k = torch.arange(n // 2 + 1, dtype=dtype, device=device)
    factors = torch.polar(((k > 0).to(dtype).add(1) / n).sqrt(), k * (-math.pi / (2 * n)))
    return factors, factors.reciprocal()


def _dct(x: Tensor) -> Tensor:
    """By one real FFT of the even samples followed by the odd ones reversed (Makhoul's method)."""
    n = x.shape[-1]
    half = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1))
    half = half * _twiddles(n, half.real.dtype, x.device)[0]
    return torch.cat([half.real, -half.imag[..., 1 : (n + 1) // 2].flip(-1)], -1)


def _inverse_dct(spectrum: Tensor) -> Tensor:
    n = spectrum.shape[-1]
    mirrored = torch.nn.functional.pad(-spectrum[..., (n + 1) // 2 :].flip(-1), (1, 0))
    half = torch.complex(spectrum[..., : n // 2 + 1], mirrored)
    reordered = torch.fft.irfft(half * _twiddles(n, spectrum.dtype, spectrum.device)[1], n)
    x = torch.empty_like(reordered)
    x[..., ::2], x[..., 1::2] = reordered[..., : (n + 1) // 2], reordered[..., (n + 1) // 2 :].flip(-1)
    return x
