"""What all penalties share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import check_choice, check_number
from ..measures._magnitudes import Dim, Dims, as_dims, as_float, squeezed
from ._evaluation import Outcome, Sums, Vector, evaluate, run_forward
from ._packing import CHUNKS, LARGE


class Penalty(nn.Module, ABC):
    """The base class of all penalties, which turn a tensor into a loss.

    To add one, subclass :class:`SeparablePenalty`.

    Args:
        dim: The axes that form one vector. ``None`` takes the whole tensor as one.
        reduction: How the penalties of the vectors are combined: ``"mean"``, ``"sum"`` or ``"none"``.
        eps: The smoothing, in the units of x squared. Each |x| becomes √(|x|² + eps).

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> te.ENZPenalty(dim=1, reduction="none")(torch.tensor([[1.0, 1.0], [1.0, 0.0]]))
        tensor([2., 1.])
    """

    def __init__(self, *, dim: Dim = None, reduction: str = "mean", eps: float = 0.0) -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.dim = as_dims(dim)
        self.reduction = reduction
        self.eps = check_number("eps", eps)

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the penalty.

        Args:
            x: A real or complex tensor of any shape.

        Returns:
            A scalar, or with ``reduction="none"`` a tensor in the shape of ``x`` without ``dim``.
        """
        axis, parts = self._in_parts(as_float(x))
        found = [evaluate(self, [[part]], self.dim) for part in parts]
        values = found[0] if len(found) == 1 else torch.cat(found, axis)
        if self.dim is None or self.reduction == "none":
            return squeezed(values, self.dim)
        return values.mean() if self.reduction == "mean" and values.numel() else values.sum()

    def _in_parts(self, x: Tensor) -> tuple[int, Sequence[Tensor]]:
        """Off the CPU, many vectors are processed a part at a time, which keeps the temporaries small."""
        if self.dim is None or x.is_cpu or torch.compiler.is_compiling() or x.numel() < LARGE or self._buffers:
            return 0, (x,)
        others = [axis for axis in range(x.ndim) if axis not in self.dim and axis - x.ndim not in self.dim]
        axis = max(others, key=x.size, default=0)
        return axis, x.chunk(CHUNKS, axis) if others else (x,)

    def slope(self, x: Tensor) -> Tensor:
        """Differentiate each vector's penalty with respect to each of its magnitudes.

        Args:
            x: A real or complex tensor of any shape.

        Returns:
            A real tensor in the shape of ``x``, which carries no gradient. Where the slope is infinite, at an exact
            zero, a large number stands in.
        """
        return self._value_and_slope(as_float(x), self.dim, self.eps)[1]

    @torch.no_grad()
    def _value_and_slope(self, x: Tensor, dims: Dims, eps: float = 0.0) -> tuple[Tensor, Tensor]:
        (value, gain, offset), unit, (profile,) = run_forward(self, Vector([[x]], dims, eps))
        slope = (profile if offset is None else profile.sub_(offset)).mul_(gain / unit)
        return value, slope.clamp_max_(torch.finfo(slope.dtype).max)

    def _gradient_and_scale(self, x: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """For rows x that require grad: the gradient of each row's unsmoothed penalty, with a graph of its own.

        Where a rule gives C, also C as a leaf of that graph, and C as a function of x.
        """
        value = run_forward(self, Vector([[x]], (-1,)))[0].value
        return torch.autograd.grad(value.sum(), x, create_graph=True)[0], None, None

    def extra_repr(self) -> str:
        settings = {**vars(self), **self._buffers}
        return ", ".join(f"{k}={v!r}" for k, v in settings.items() if k[0] != "_" and k != "training")

    @abstractmethod
    def _unit(self, vector: Vector) -> Tensor | float:
        """What magnitudes are divided by to give z. It carries no gradient."""

    @abstractmethod
    def _sums(self, z: Tensor, dims: Dims, out: Tensor | None) -> Sums:
        """May overwrite ``z`` where autograd is off, and may store the profile in ``out``."""

    @abstractmethod
    def _outcome(self, *sums: Tensor) -> Outcome: ...


def check_penalty(penalty: Penalty) -> Penalty:
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be an instance of a torch_enz penalty, got {penalty!r}")
    return penalty
