"""`restore`: its arguments, and the shape of its result."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from .._checks import check_choice
from .._numerics import plain_arithmetic
from ._arrays import sigma_for_each
from .restoration._measurements import Measurements, read_measurements
from .restoration._misfit import warn_of_misfit
from .restoration._problem import per_image, pose
from .restoration._runs import Runs

_LONG = 5.0  # seconds, after which a terminal shows progress unasked


def restore(
    A: Any,
    y: Any,
    sigma: Any = None,
    method: str = "gradient",
    channel_axis: int | None = None,
    *,
    shape: Sequence[int] | None = None,
    real: bool = False,
    progress: bool | None = None,
) -> Any:
    """The image x from y = Ax + noise: deblurring, inpainting, super-resolution, MRI, tomography.

    It alternates between fitting y and the denoiser of :func:`denoise`, whose strength follows from the noise and the
    image's contrast. A result that does not fit y to the noise level draws a :class:`RecoveryWarning`.

    Args:
        A: Any operator that :func:`recover` takes, a deepinv physics, or a :class:`FiniteDifference`.
        y: The measurements, in the last axes, flat or not; leading axes are a batch. Masked entries are left out.
            Integers are divided by their type's largest value.
        sigma: The standard deviation of the white noise in y, a number or one for each image. By default it is found.
        method: ``"gradient"``, or ``"nonlocal"``, which is better on photographs and slower.
        channel_axis: The axis of y that holds colour channels, each measured by A. They are restored jointly.
        shape: The image's, (H, W), (C, H, W) or (H, W, C), where A does not state it.
        real: The image is real, although A or y is complex.
        progress: Show a progress bar. By default a terminal shows one on a long run.

    Returns:
        The image, not clipped, after y's batch axes: a tensor for a tensor, an array for an array.

    Example:
        >>> clean = torch.zeros(32, 32)
        >>> clean[8:24, 8:24] = 1
        >>> A = te.operators.Convolution(torch.ones(5, 5) / 25, clean.shape)
        >>> y = A(clean) + 0.01 * torch.randn(32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool((te.restore(A, y) - clean).std() < 0.01)
        True
    """
    check_choice("method", method, ("gradient", "nonlocal"))
    with plain_arithmetic():
        measurements, batch = read_measurements(A, y, shape, channel_axis, real)
        sigmas = None if sigma is None else sigma_for_each(sigma, math.prod(batch))
        problem, blind = pose(measurements), sigmas is None
        shown = {"disable": None, "delay": _LONG} if progress is None else {"disable": not progress}
        with tqdm(total=Runs.usual_rounds(blind, method), desc="restore", unit=" rounds", leave=False, **shown) as bar:
            runs = Runs(problem, bar.update)
            if sigmas is None:
                level = runs.noise_level()
            else:  # half of complex noise is in each part
                level = (problem.y_unit.new_tensor(sigmas)[:, None] / problem.y_unit).float()
                level /= math.sqrt(2) if measurements.y.is_complex() else 1
            x, level, drawn = runs.with_gradient_prior(level, blind)
            if method == "nonlocal" and not drawn.all():
                x = x.where(per_image(drawn), runs.with_nonlocal_prior(level, x))
        warn_of_misfit(problem, x, level, blind)
        image = _as_given(problem.image(x), measurements, batch, channel_axis)
    return image.numpy(force=True) if hasattr(y, "__array_interface__") else image


def _as_given(planes: Tensor, measurements: Measurements, batch: tuple[int, ...], channel_axis: int | None) -> Tensor:
    images = measurements.A._without_margins(measurements.images(planes))
    images = images.reshape(len(images), *batch, *images.shape[2:])
    apart = channel_axis is not None and len(measurements.size) == 2
    return (images.movedim(0, channel_axis) if apart and channel_axis is not None else images[0]).contiguous()
