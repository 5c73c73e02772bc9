"""What the axes of each kind of layer's weights mean."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

NORMS = (nn.modules.batchnorm._NormBase, nn.GroupNorm, nn.LayerNorm, nn.RMSNorm)
_FUSED_ATTENTION = ("c_attn", "qkv", "qkv_proj", "in_proj")  # queries, keys and values, one after the other


class Layout(NamedTuple):
    """Where a weight's input and output channels lie."""

    outputs: int
    inputs: int
    stack: int | None = None  # the axis of separate matrices, such as experts
    groups: int = 1  # of a convolution: axis 0 is cut into that many separate blocks
    gates: int = 1  # the rows that serve one output channel, such as an LSTM's four
    interleaved: bool = False  # those rows are neighbours, not a block apart
    unit: str = ""  # a layer's weights with the same name here have the same output channels
    lookup: bool = False  # the inputs pick a row, as in an embedding

    @property
    def reduction_axis(self) -> int:
        """The axis of a 2:4 pattern: the one that a product sums over. A table is multiplied only as a tied head."""
        return self.outputs if self.lookup else self.inputs

    def blocks(self, shape: torch.Size) -> int:
        """How many runs of consecutive channels are separate layers in all but name."""
        if self.stack is not None:
            return shape[self.stack]
        return self.groups if shape[self.outputs] > (self.groups if self.outputs == 0 else 1) else 1

    def channels(self, shape: torch.Size, side: str, device: torch.device) -> tuple[Tensor, int]:
        """The ``"output"`` or ``"input"`` channel of each entry, shaped to broadcast, and their number."""

        def along(axis: int) -> Tensor:
            return torch.arange(shape[axis], device=device).view([-1 if d == axis else 1 for d in range(len(shape))])

        axis, gates = (self.outputs, self.gates) if side == "output" else (self.inputs, 1)
        width = shape[axis] // gates
        index = along(axis) // gates if self.interleaved else along(axis) % max(width, 1)
        if self.stack is not None:
            return index + width * along(self.stack), width * shape[self.stack]
        if self.groups > 1 and axis != 0:
            return index + width * (along(0) // (shape[0] // self.groups)), width * self.groups
        return index, width


def layout_of(layer: Any, layer_name: str, attribute: str, shape: torch.Size) -> Layout | None:
    """The layout of the weight ``layer.attribute``, or ``None`` where it is not known."""
    if len(shape) < 2:
        return None
    if isinstance(layer, nn.RNNBase | nn.RNNCellBase):
        if attribute.startswith("weight_hr"):
            return Layout(0, 1)
        return Layout(0, 1, gates=shape[0] // layer.hidden_size, unit="hidden" + attribute[len("weight_ih") :])
    if isinstance(layer, nn.MultiheadAttention):
        return Layout(0, 1, gates=shape[0] // layer.embed_dim, unit="attention")
    if len(shape) == 3 and hasattr(layer, "is_transposed") and hasattr(layer, "has_gate"):  # Hugging Face's experts
        outputs, inputs = (2, 1) if layer.is_transposed else (1, 2)
        gates = 2 if attribute == "gate_up_proj" else 1
        return Layout(outputs, inputs, stack=0, gates=gates, interleaved=not getattr(layer, "is_concatenated", True))
    if attribute != "weight":
        return None
    if isinstance(layer, nn.modules.conv._ConvNd):
        return Layout(1, 0, groups=layer.groups) if layer.transposed else Layout(0, 1, groups=layer.groups)
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
        return Layout(1, 0, lookup=True)
    if isinstance(layer, nn.Bilinear):
        return Layout(0, 1)
    if is_transposed_linear(layer):
        outputs = 1
        inputs = 0
    elif shape == (getattr(layer, "out_features", None), getattr(layer, "in_features", None)):
        outputs = 0
        inputs = 1
    else:
        return None
    fused = layer_name.rpartition(".")[2] in _FUSED_ATTENTION and shape[outputs] == 3 * shape[inputs]
    return Layout(outputs, inputs, gates=3 if fused else 1)


def is_transposed_linear(layer: nn.Module) -> bool:
    """Hugging Face's ``Conv1D``, as in GPT-2, known without importing it."""
    return hasattr(layer, "nf") and any(kind.__name__ == "Conv1D" for kind in type(layer).__mro__)


def is_matrix(attribute: str, shape: torch.Size) -> bool:
    """Not a bias, and not a scale for each channel, with however many axes of length 1 it is stored."""
    if len(shape) < 2 or attribute.startswith("bias") or attribute.endswith("_bias"):
        return False
    named_weight = attribute.startswith("weight") and not attribute.endswith("_g")
    return named_weight or sum(size > 1 for size in shape) > 1


def normalised_widths(model: nn.Module) -> set[int]:
    """The numbers of channels that some layer scales one by one to unit variance."""
    batch = {layer.num_features for layer in model.modules() if isinstance(layer, nn.modules.batchnorm._NormBase)}
    return batch | {layer.num_channels for layer in model.modules() if isinstance(layer, nn.GroupNorm)}
