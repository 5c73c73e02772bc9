"""A layer's least-squares problem, solved for all its rows at once under a pattern of zeros.

    minimise ‖XWᵀ − Y‖² + δ·‖W − W₀‖²    over the W that have the pattern

in units where XᵀX has a diagonal of ones. With G = XᵀX + δ and T = YᵀX + δW₀, the dense solution is W = T·G⁻¹.

Single weights are chosen by ADMM with a hard threshold. While ρ rises, each step is

    W ← (T + ρ(Z − U))·(G + ρ)⁻¹,    Z ← the entries of W + U that the pattern keeps,    U ← U + W − Z

Boža, "Fast and effective weight update for pruned large language models", 2024; Meng, Behdin, Wang and Mazumder,
"ALPS: improved optimization for highly sparse one-shot pruning for large language models", 2024.

Channels are chosen by backward elimination. With H = G⁻¹, taking out the inputs J and refitting the others

    adds tr(W_J · H_JJ⁻¹ · W_Jᵀ) to the error,    W ← W − W_J · H_JJ⁻¹ · H_J,    H ← H − H_Jᵀ · H_JJ⁻¹ · H_J

Kurtić, Frantar and Alistarh, "ZipLM: inference-aware structured pruning of language models", 2023.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_DAMPING = 0.01  # δ: where the batches say little, a weight stays near its dense value
_FIRST_RHO = 0.05  # at first the support moves freely
_LAST_RHO = 1.2  # and at last it stands still
_LEVELS = 4  # values of ρ, each of which takes one inverse
_STEPS = 4  # at each; with fewer, two inputs that are copies can both lose their weight
_SILENT = 1e-10  # of the mean energy: the least that an input is taken to have
_ROUNDS = 32  # of the elimination; channels that go in one round do not know of each other


class Problem(NamedTuple):
    """G, T and W₀ in the scaled units, and the scale of each input. Each group of a convolution has its own."""

    gram: Tensor
    target: Tensor
    dense: Tensor
    scale: Tensor

    @classmethod
    def of(cls, gram: Tensor, cross: Tensor, dense: Tensor) -> "Problem":
        """From XᵀX and YᵀX, which it overwrites, and W₀."""
        energies = gram.diagonal(dim1=1, dim2=2)
        scale = (
            energies.clamp_min(_SILENT * energies.mean()).clamp_min(torch.finfo(gram.dtype).eps ** 2).sqrt()[:, None]
        )
        dense = dense * scale
        gram.div_(scale).div_(scale.mT).diagonal(dim1=1, dim2=2).add_(_DAMPING)
        return cls(gram, cross.div_(scale).add_(dense, alpha=_DAMPING), dense, scale)


def sparse_fit(problem: Problem, prune: Callable[[Tensor, bool], Tensor]) -> Tensor:
    """W. ``prune`` gives the mask for the scores |W|, and is told whether its count must be exact."""
    z = problem.dense
    dual = torch.zeros_like(z)  # ρU
    for level in range(_LEVELS):
        rho = _FIRST_RHO * (_LAST_RHO / _FIRST_RHO) ** (level / (_LEVELS - 1))
        inverse = _inverse(problem.gram, rho)
        for step in range(_STEPS):
            moved = torch.baddbmm(dual, problem.target.add(z, alpha=rho).sub_(dual), inverse, beta=1 / rho)
            z = moved * ~prune(moved.abs(), (level, step) == (_LEVELS - 1, _STEPS - 1))
            dual = moved.sub_(z).mul_(rho)
    return z.div_(problem.scale).add_(0)  # −0 becomes 0


def fit_on_inputs(problem: Problem, kept: Tensor) -> Tensor:
    """W, with zeros for all but the ``kept`` inputs of each group."""
    weights = torch.zeros_like(problem.dense)
    for gram, target, own, inputs in zip(problem.gram, problem.target, weights, kept):
        own[:, inputs] = target[:, inputs] @ _inverse(gram[inputs][:, inputs], 0)
    return weights / problem.scale


class Reader:
    """One group of a layer that reads some channels, while those are taken out."""

    def __init__(self, gram: Tensor, target: Tensor, importance: Tensor, channel: Tensor, channels: int) -> None:
        """``importance`` weights each output's error. ``channel`` is that of each input, or −1."""
        self._inverse = _inverse(gram, 0)
        self._weights = importance[:, None] * target @ self._inverse
        order = channel.argsort(stable=True)[int((channel < 0).sum()) :]
        counts = channel[order].bincount(minlength=channels)
        places = torch.arange(max(int(counts.max()), 1), device=channel.device)
        self._has = places < counts[:, None]  # a channel with fewer inputs than others has some places empty
        self._inputs = torch.zeros_like(self._has, dtype=torch.long).masked_scatter_(self._has, order)

    def costs(self) -> Tensor:
        """What each channel's going would add to the error."""
        inputs = self._inputs
        has = self._has
        identity = torch.eye(inputs.shape[1], dtype=self._inverse.dtype, device=inputs.device)
        blocks = self._inverse[inputs[:, :, None], inputs[:, None]].where(has[:, :, None] & has[:, None], identity)
        weights = self._weights.T[inputs] * has[..., None]
        return (torch.linalg.inv(blocks) * (weights @ weights.mT)).sum((1, 2))

    def remove(self, channels: Tensor) -> None:
        gone = self._inputs[channels][self._has[channels]]
        self._has[channels] = False
        rows = self._inverse[gone]
        change = torch.linalg.solve(rows[:, gone], rows)
        self._weights.addmm_(self._weights[:, gone], change, alpha=-1)
        self._inverse.addmm_(rows.T, change, alpha=-1)


def eliminate(readers: Sequence[Reader], count: int) -> Tensor:
    """True for the ``count`` channels that go, on the CPU."""
    gone = torch.zeros(len(readers[0].costs()), dtype=torch.bool, device="cpu")
    for number in range(1, _ROUNDS + 1):
        if due := count * number // _ROUNDS - int(gone.sum()):
            costs = torch.stack([reader.costs().cpu() for reader in readers]).sum(0)
            cheapest = costs.masked_fill_(gone, torch.inf).argsort(stable=True)[:due]
            gone[cheapest] = True
            for reader in readers:
                reader.remove(cheapest)
    return gone


def _inverse(gram: Tensor, shift: float) -> Tensor:
    """(G + shift)⁻¹. Rounding in a long sum can leave G indefinite, and it is then shifted further."""
    shifted = gram.clone()
    for extra in (shift, *(_DAMPING * 4**power for power in range(8))):
        shifted.diagonal(dim1=-2, dim2=-1).add_(extra)
        factor, failures = torch.linalg.cholesky_ex(shifted)
        if not failures.any():
            break
    return torch.cholesky_inverse(factor)
