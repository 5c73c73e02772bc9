"""`restore`: its arguments, and the shape of its result."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._utils._checks import check_choice
from .._utils._numerics import plain_arithmetic
from .._utils._progress import Progress
from ._arrays import sigma_for_each
from .restoration._choice import best_estimate
from .restoration._clipping import without_clipped
from .restoration._estimates import usual_rounds
from .restoration._measurements import Measurements, read_measurements
from .restoration._misfit import warn_of_misfit
from .restoration._problem import pose


def restore(
    A: Any,
    y: Any,
    sigma: Any = None,
    method: str = "gradient",
    channel_axis: int | None = None,
    *,
    shape: Sequence[int] | None = None,
    real: bool = False,
    return_sigma: bool = False,
    progress: bool | None = None,
) -> Any:
    """Find the image x from y = Ax + noise: deblurring, inpainting, super-resolution, MRI or tomography.

    Plug-and-play ADMM alternates between fitting y and a denoiser of :func:`denoise`. A tenth of the measurements is
    held out of a second run, which tells the noise level and chooses between the priors for textured, smooth and
    piecewise constant images. Behind a blur, measurements that are clipped at the top of y's range are left out.

    Args:
        A: Any operator that :func:`recover` takes, a deepinv physics, or a :class:`FiniteDifference`.
        y: The measurements, in the last axes, flat or not. Leading axes are a batch. Masked entries are left out.
            Integers are divided by their type's largest value.
        sigma: The standard deviation of white noise in y, in y's units: a number, or one for each image.
            By default it is estimated.
        method: ``"gradient"``, or ``"nonlocal"``, which is better on photographs and slower.
        channel_axis: The axis of y that holds colour channels, each measured by A. They are restored jointly.
        shape: The shape of the image, (H, W), (C, H, W) or (H, W, C). It is needed if A does not state it.
        real: Whether the image is known to be real, although A or y is complex.
        return_sigma: Whether to return the noise level too.
        progress: Whether to show a progress bar. By default a terminal shows one after five seconds.

    Returns:
        The image, not clipped, after y's batch axes. It is a tensor if y is one, and a NumPy array if y is one.
        With ``return_sigma``, a pair of the image and the noise levels, which have the shape of the batch. For
        correlated noise, the level is that of the white noise which would do as much harm.

    Raises:
        ValueError: If y does not fit A's shape, either is not finite, A's adjoint is wrong, or a kernel of the
            image's size is in FFT order.

    Warns:
        RecoveryWarning: If the result does not fit y to the noise level.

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
        problem = without_clipped(pose(measurements))
        unit = problem.y_unit * math.sqrt(measurements.parts)  # half of complex noise is in each part
        given = None if sigmas is None else (unit.new_tensor(sigmas)[:, None] / unit).float()
        with Progress(progress, "restore", "rounds", usual_rounds(method)) as bar:
            x, level = best_estimate(problem, given, method, bar.advance)
        warn_of_misfit(problem, x, level, given is None)
        results = _as_given(problem.image(x), measurements, batch, channel_axis), (level * unit).view(batch)
    image, levels = (t.numpy(force=True) if hasattr(y, "__array_interface__") else t for t in results)
    return (image, levels) if return_sigma else image


def _as_given(planes: Tensor, measurements: Measurements, batch: tuple[int, ...], channel_axis: int | None) -> Tensor:
    images = measurements.A._without_margins(measurements.images(planes))
    images = images.reshape(len(images), *batch, *images.shape[2:])
    apart = channel_axis is not None and len(measurements.size) == 2
    return (images.movedim(0, channel_axis) if apart and channel_axis is not None else images[0]).contiguous()
