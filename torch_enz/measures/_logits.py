"""The Rényi count or entropy of softmax(x), without storing the softmax.

With d = x − max x, the weights w = exp(d) lie in [0, 1], so the two sums of ``_renyi.py`` apply to them, and d is
their exact logarithm. Since ∂w/∂x = w, the gradient is

    gain · (w · profile(w) − offset · w),

which for Shannon's entropy H is −p · (ln p + H). Only x and three numbers for each vector are kept for the backward
pass. Both passes go through the vectors in chunks, in float32 or wider.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils._chunks import memory_order
from ._evaluation import needs_plain_autograd
from ._magnitudes import Dims, other_axes, peak, total
from ._packing import CACHED, LARGE, flat_buffer, laid_out_like, split_along
from ._renyi import NEAR_SHANNON, RenyiFormula, deformed

_CHUNKS = 16  # off the CPU; two temporaries in float32 then take a quarter of the memory of logits in half precision


def evaluate_logits(formula: RenyiFormula, x: Tensor, dims: Dims, kept: Tensor | None = None) -> Tensor:
    """The differentiable value, with ``dims`` at length 1. What is not ``kept`` is treated as −∞."""
    if x.is_complex():
        raise TypeError(f"x must be real with logits=True, got {x.dtype}")
    if needs_plain_autograd():
        return _whole(formula, x, dims, kept)
    if dims is None and kept is not None:  # the mask picks entries here, and _Chunked leaves out whole vectors
        return _Chunked.apply(formula, torch.where(kept, x, -math.inf), dims, None)
    return _Chunked.apply(formula, x, dims, kept)


def _wide(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, torch.float32)


def _top(x: Tensor, dims: Dims) -> Tensor:
    """Each vector's largest logit. It is finite where all are −∞, so that their weights are 0 and not NaN."""
    return peak(x.detach(), dims).to(_wide(x)).clamp_min(torch.finfo(_wide(x)).min)


def _terms(d: Tensor, alpha: float, out: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The weights w, and w · profile(w). If there is room ``out`` for the former, ``d`` is overwritten too."""
    own = None if out is None else d
    if abs(alpha - 1) < NEAR_SHANNON:
        # The weight is 0 at this floor already, and 0 · −∞ would be NaN.
        d = torch.clamp_min(d, 2 * math.log(torch.finfo(d.dtype).tiny), out=own)
        weights = torch.exp(d, out=out)
        return weights, torch.mul(deformed(d, alpha), weights, out=own)
    weights = torch.exp(d, out=out)
    if alpha == 0:
        return weights, (d > -math.inf).to(d.dtype)
    if math.isinf(alpha):
        return weights, weights * (d == 0)
    return weights, torch.mul(d, alpha, out=own).exp_()


def _whole(formula: RenyiFormula, x: Tensor, dims: Dims, kept: Tensor | None) -> Tensor:
    x = x.to(_wide(x))
    if kept is not None:
        x = torch.where(kept, x, -math.inf)
    weights, moments = _terms(x - _top(x, dims), formula.alpha)
    return formula._outcome(total(weights, dims), total(moments, dims)).value


def _shifted_chunks(dims: Dims, x: Tensor, top: Tensor, *others: Tensor) -> Iterator[Sequence[Tensor]]:
    """For each chunk of whole vectors: x − top, room for one temporary, and the matching parts of ``others``."""
    axes = [axis for axis in memory_order(x) if axis in other_axes(x, dims)]
    size = CACHED // 2 if x.is_cpu else max(x.numel() // _CHUNKS, LARGE)
    room = None
    for chunk, its_top, *parts in split_along(axes, size, x, top, *others):
        if room is None:  # the first chunk is the largest
            room = top.new_empty(2, chunk.numel())
        shifted, spare = (laid_out_like(chunk, flat) for flat in room)
        yield shifted.copy_(chunk).sub_(its_top), spare, *parts


class _Chunked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: RenyiFormula, x: Tensor, dims: Dims, kept: Tensor | None) -> Tensor:
        top = _top(x, dims)
        mass = torch.zeros_like(top)
        moment = torch.zeros_like(top)
        for d, spare, *sums in _shifted_chunks(dims, x, top, mass, moment):
            for target, terms in zip(sums, _terms(d, formula.alpha, spare)):
                target.copy_(total(terms, dims))
        value, gain, offset = formula._outcome(mass, moment)
        ctx.formula = formula
        ctx.dims = dims
        ctx.save_for_backward(x, kept, top, gain, offset)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, kept, top, gain, offset = ctx.saved_tensors
        if torch.is_grad_enabled():  # a higher derivative needs the gradient's own graph
            value = _whole(ctx.formula, x, ctx.dims, kept)
            return None, *torch.autograd.grad(value, x, upstream, create_graph=True), None, None
        factor = upstream * gain
        if kept is not None:
            factor = torch.where(kept, factor, 0)
            offset = torch.where(kept, offset, 0)
        gradient = laid_out_like(x, flat_buffer(x.numel(), x))
        for d, spare, its_factor, its_offset, out in _shifted_chunks(ctx.dims, x, top, factor, offset, gradient):
            if kept is not None:  # a vector that counts and holds NaN has it in its factor too
                d.nan_to_num_(nan=0, posinf=0, neginf=-math.inf)
            weights, moments = _terms(d, ctx.formula.alpha, spare)
            out.copy_(moments.addcmul_(weights, its_offset, value=-1).mul_(its_factor))
        return None, gradient, None, None
