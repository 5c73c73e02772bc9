"""A linear or convolutional layer as a least-squares problem, Y ≈ XWᵀ + bias, summed up over batches."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ...layers._layouts import is_transposed_linear
from ...layers._selection import Weight


def is_refittable(weight: Weight) -> bool:
    """A plain layer of which the parameter is the whole weight."""
    layer = weight.use.layer
    plain = type(layer).forward in {kind.forward for kind in (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)}
    own = dict(layer.named_parameters(recurse=False)).get("weight") is weight.parameter
    return (plain or is_transposed_linear(layer)) and own and not weight.parameter.is_complex()


class LayerRegression:
    """Each group of a convolution is a problem of its own: W is (groups, outputs, inputs)."""

    def __init__(self, layer: Any) -> None:
        self.layer, self.groups = layer, getattr(layer, "groups", 1)
        self.dtype = torch.promote_types(layer.weight.dtype, torch.float32)
        self.fits_bias = isinstance(layer.bias, nn.Parameter) and layer.bias.requires_grad
        self.count, self._sums = 0, list[Tensor]()
        self._origins: tuple[Tensor, Tensor] | None = None

    def as_matrices(self, weight: Tensor) -> Tensor:
        weight = weight.T if is_transposed_linear(self.layer) else weight
        return weight.reshape(self.groups, len(weight) // self.groups, -1)

    def as_weight(self, matrices: Tensor) -> Tensor:
        return matrices[0].T if is_transposed_linear(self.layer) else matrices.reshape(self.layer.weight.shape)

    def add(self, inputs: Tensor, outputs: Tensor, padding: Tensor | None) -> None:
        """``padding`` is true at the tokens to leave out."""
        if isinstance(self.layer, nn.modules.conv._ConvNd):
            unbatched = inputs.ndim < self.layer.weight.ndim
            inputs, outputs = (part[None] if unbatched else part for part in (inputs, outputs))
            for image, features in zip(inputs, outputs):  # patches take many times the memory of the images
                self._add_rows(_patches(self.layer, image[None]), features.movedim(0, -1))
        elif padding is not None and padding.shape == inputs.shape[:-1]:
            self._add_rows(inputs[~padding.to(inputs.device)], outputs[~padding.to(outputs.device)])
        else:
            self._add_rows(inputs, outputs)

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """XᵀX and YᵀX, for centred X and Y if the bias is fitted."""
        gram, cross, x_sum, y_sum = self._sums
        if self.fits_bias:
            return gram - x_sum.mT @ x_sum / self.count, cross - y_sum.mT @ x_sum / self.count
        return gram, cross

    def bias(self, matrices: Tensor) -> Tensor:
        """The best one for these weights."""
        assert self._origins is not None
        x_mean, y_mean = (origin + total / self.count for origin, total in zip(self._origins, self._sums[2:]))
        return (y_mean - x_mean @ matrices.mT).flatten()

    def _add_rows(self, inputs: Tensor, outputs: Tensor) -> None:
        if not outputs.numel():
            return
        rows = math.prod(outputs.shape[:-1])
        x, y = (part.reshape(rows, self.groups, -1).transpose(0, 1).to(self.dtype) for part in (inputs, outputs))
        if self.fits_bias:  # sums around a first mean do not cancel
            self._origins = self._origins or (x.mean(1, keepdim=True), y.mean(1, keepdim=True))
            x, y = x - self._origins[0], y - self._origins[1]
        elif self.layer.bias is not None:
            y = y - self.layer.bias.view(self.groups, 1, -1)
        sums = [x.mT @ x, y.mT @ x, x.sum(1, keepdim=True), y.sum(1, keepdim=True)]
        self._sums = [total.add_(new) for total, new in zip(self._sums, sums)] if self._sums else sums
        self.count += rows


def _patches(layer: Any, inputs: Tensor) -> Tensor:
    """What the kernel sees at each place, (batch, *places, channels, *kernel)."""
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    patches = nn.functional.pad(inputs, layer._reversed_padding_repeated_twice, mode)
    for axis, (size, stride, dilation) in enumerate(zip(layer.kernel_size, layer.stride, layer.dilation), 2):
        patches = patches.unfold(axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return patches.movedim(1, inputs.ndim - 1)
