"""A linear or convolutional layer as a least-squares problem, Y ≈ XWᵀ + bias, summed up over batches."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ...._utils._chunks import per_chunk
from ....measures._magnitudes import floored
from ...layers._layouts import is_transposed_linear
from ...layers._selection import Weight
from ._least_squares import Problem

_KINDS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
_STRIP = 256  # columns of XᵀX at a time: it is symmetric, so only the strips' lower parts are computed


def is_refittable(weight: Weight) -> bool:
    """A linear or convolutional layer of which the parameter is the whole weight."""
    layer = weight.use.layer
    own = dict(layer.named_parameters(recurse=False)).get("weight") is weight.parameter
    return (isinstance(layer, _KINDS) or is_transposed_linear(layer)) and own and not weight.parameter.is_complex()


def product(layer: Any, inputs: Tensor) -> Tensor:
    """What the regression takes the layer to compute."""
    if is_transposed_linear(layer):
        return nn.functional.linear(inputs, layer.weight.T, layer.bias)
    kind: Any = next(kind for kind in _KINDS if isinstance(layer, kind))
    return kind.forward(layer, inputs)


def computes_a_product(layer: Any, inputs: Any, outputs: Any) -> bool:
    """A subclass may do no more than its base does, or may scale, pad or add an adapter."""
    if type(layer).forward in {kind.forward for kind in _KINDS} and "forward" not in vars(layer):
        return True
    try:
        expected = product(layer, inputs)
        tolerance = 100 * torch.finfo(expected.dtype).eps if expected.itemsize > 2 else torch.finfo(expected.dtype).eps
        return expected.shape == outputs.shape and not (expected - outputs).norm() > tolerance * expected.norm()
    except (RuntimeError, TypeError, AttributeError):  # it takes or returns something else
        return False


class LayerRegression:
    """Each group of a convolution is a problem of its own: W is (groups, outputs, inputs)."""

    def __init__(self, weight: Weight, norm: Any) -> None:
        """``norm`` is the batch normalisation that follows, if any. Its mean stands in for a bias."""
        self.weight = weight
        self.layer: Any = weight.use.layer
        self.groups = getattr(self.layer, "groups", 1)
        self.count = 0
        self._dtype = torch.promote_types(weight.parameter.dtype, torch.float32)
        self._has_own_bias = isinstance(self.layer.bias, nn.Parameter) and self.layer.bias.requires_grad
        self._norm = norm
        self._is_centred = self._has_own_bias or norm is not None
        self._sums: list[Tensor] = []  # XᵀX, YᵀX, Σ x, Σ y and Σ y²
        self._origins: tuple[Tensor, Tensor] | None = None
        self._problem: Problem | None = None

    def as_matrices(self, weight: Tensor) -> Tensor:
        weight = weight.T if is_transposed_linear(self.layer) else weight
        return weight.reshape(self.groups, len(weight) // self.groups, -1)

    def as_weight(self, matrices: Tensor) -> Tensor:
        return matrices[0].T if is_transposed_linear(self.layer) else matrices.reshape(self.layer.weight.shape)

    def add(self, inputs: Tensor, outputs: Tensor, padding: Tensor | None) -> None:
        """``padding`` is true at the rows to leave out."""
        if isinstance(self.layer, nn.modules.conv._ConvNd):
            unbatched = inputs.ndim < self.layer.weight.ndim
            inputs, outputs = (part[None] if unbatched else part for part in (inputs, outputs))
            together = per_chunk(inputs, math.prod(inputs.shape[1:]) * math.prod(self.layer.kernel_size))
            for images, features in zip(inputs.split(together), outputs.split(together)):
                self._add_rows(_patches(self.layer, images), features.movedim(1, -1))
        elif padding is not None and len(padding) == math.prod(inputs.shape[:-1]):
            self._add_rows(*(part.reshape(len(padding), -1)[~padding.to(part.device)] for part in (inputs, outputs)))
        else:
            self._add_rows(inputs, outputs)

    def problem(self) -> Problem:
        """For centred X and Y if a mean is fitted. No rows can be added afterwards."""
        if self._problem is None:
            gram, cross, x_sum, y_sum, _ = self._sums
            if not (gram.sum() + cross.sum()).isfinite():
                raise ValueError(
                    f"the inputs or outputs of {self.weight.name} hold NaN or inf: check the batches and the model"
                )
            gram.tril_().add_(gram.tril(-1).mT)
            if self._is_centred:
                gram.baddbmm_(x_sum.mT, x_sum, alpha=-1 / self.count)
                cross.baddbmm_(y_sum.mT, x_sum, alpha=-1 / self.count)
            self._problem = Problem.of(gram, cross, self.as_matrices(self.weight.parameter).to(self._dtype))
        return self._problem

    def importance(self) -> Tensor:
        """The factor on each output's error that makes it a fraction of the layer's output, after its normalisation."""
        y_sum, squares = self._sums[3:]
        variances = (squares - y_sum.square() / self.count).clamp_min(0)[:, 0]
        gains = torch.ones_like(variances)
        if (norm := self._norm) is not None:
            gains = ((norm.running_var + norm.eps).rsqrt() * (1 if norm.weight is None else norm.weight)).view_as(gains)
        return gains / floored((gains.square() * variances).sum()).sqrt()

    def new_values(self, matrices: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The model's tensors, and their values for these weights: the weight, and what holds the best mean."""
        changes: list[tuple[Tensor, Tensor]] = [(self.weight.parameter, self.as_weight(matrices))]
        if self._origins is not None:
            x_mean, y_mean = (origin + total / self.count for origin, total in zip(self._origins, self._sums[2:]))
            lacking = (y_mean - x_mean @ matrices.mT).flatten()
            if self._has_own_bias:
                changes.append((self.layer.bias, self.layer.bias + lacking))
            else:
                changes.append((self._norm.running_mean, self._norm.running_mean - lacking))
        return changes

    def _add_rows(self, inputs: Tensor, outputs: Tensor) -> None:
        if not outputs.numel():
            return
        rows = math.prod(outputs.shape[:-1])
        x, y = (part.reshape(rows, self.groups, -1).transpose(0, 1).to(self._dtype) for part in (inputs, outputs))
        if self.layer.bias is not None:
            y = y - self.layer.bias.view(self.groups, 1, -1)
        if self._is_centred:  # sums around a first mean do not cancel
            self._origins = self._origins or (x.mean(1, keepdim=True), y.mean(1, keepdim=True))
            x = x - self._origins[0]
            y = y - self._origins[1]
        ins = x.shape[2]
        outs = y.shape[2]
        shapes = (ins, ins), (outs, ins), (1, ins), (1, outs), (1, outs)
        self._sums = self._sums or [x.new_zeros(self.groups, *shape) for shape in shapes]
        gram, cross, *totals = self._sums
        strip = _STRIP if x.is_cpu else ins
        for start in range(0, ins, strip):
            gram[:, start:, start : start + strip] += x[..., start:].mT @ x[..., start : start + strip]
        cross.baddbmm_(y.mT, x)
        for total, values in zip(totals, (x, y, y.square())):
            total += values.sum(1, keepdim=True)
        self.count += rows


def _patches(layer: Any, inputs: Tensor) -> Tensor:
    """What the kernel sees at each place, (batch, *places, channels, *kernel)."""
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    patches = nn.functional.pad(inputs, layer._reversed_padding_repeated_twice, mode)
    for axis, (size, stride, dilation) in enumerate(zip(layer.kernel_size, layer.stride, layer.dilation), 2):
        patches = patches.unfold(axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return patches.movedim(1, inputs.ndim - 1)
