"""The layer that makes a penalty count directions."""

from torch import Tensor, nn

from ..measures._magnitudes import as_float
from ..measures._ranks import several_ranks
from ..measures._singular_values import singular_values
from ._origin import Vectors, with_origin


class SingularValues(nn.Module):
    """The singular values σ₁ ≥ σ₂ ≥ … of a matrix, to pass to a penalty. Their ENZ is the effective rank.

    They are accurate for any number of rows, and their gradient is finite where they repeat or vanish. A value that
    the rounding of the entries explains, below 2.4·10⁻⁷ of the Frobenius norm in float32, is given as 0.

    Args:
        center: Whether to subtract the mean row first. The values are then those of principal component analysis.
        distributed: Whether, in training mode under ``torch.distributed``, the rows of all ranks form one matrix.
            Every rank must then make the call, and gets one value for each column. By default that is done for one
            matrix of features, but not for a stack of matrices or for a parameter. Give ``False`` for any other
            matrix that is the same on every rank.

    Example:
        >>> values = te.SingularValues()(torch.tensor([[3.0, 0.0], [0.0, -3.0], [0.0, 0.0]]))
        >>> values, te.ENZPenalty()(values)
        (tensor([3., 3.]), tensor(2.))
    """

    def __init__(self, center: bool = False, *, distributed: bool | None = None) -> None:
        super().__init__()
        self.center = center
        self.distributed = distributed

    def forward(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        """Find the singular values.

        Args:
            features: A real or complex tensor of shape (..., rows, columns).
            mask: Which rows count: true or 1 for those that do. It has shape (..., rows), or 1 along any axis.

        Returns:
            A tensor of shape (..., min(rows, columns)), in float32 or wider. It is NaN for a matrix that is not finite.

        Raises:
            ValueError: If ``features`` has fewer than two axes, or ``mask`` does not fit it.
        """
        x = as_float(features, "features")
        is_batch = x.ndim == 2 and not isinstance(features, nn.Parameter)
        wanted = is_batch if self.distributed is None else self.distributed
        pooled = wanted and self.training and several_ranks()
        values = singular_values(x, mask, center=self.center, pooled=pooled, name="features")
        return with_origin(values, Vectors(features, (-1,), mask))

    def extra_repr(self) -> str:
        return f"center={self.center}, distributed={self.distributed}"
