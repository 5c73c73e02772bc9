"""Choose between the priors, for each image of a batch, by measurements that their estimates have not seen.

Every image gets the estimate for texture, blended with a second one: Richardson–Lucy's for points of light, and a
spline otherwise. If its edges are sparse, a piecewise constant estimate is tried too, and may replace the blend.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...measures._counts import enz
from ...operators._finite_difference import FiniteDifference
from ._coloured_noise import coloured_noise_level
from ._estimates import Estimator
from ._problem import Problem, per_image
from ._validation import Validation

_WINDOW = 9  # the side of the local mean by which the thickness of edges is measured
_SPARSE = 0.55  # edges are sparse below this thickness in the estimate for texture; most photographs are above it
_THIN = 0.2  # edges are thin below this thickness in the piecewise constant estimate
_WIDE = 0.55  # regions are wide if this fraction of the total variation is left after the local mean


def best_estimate(
    problem: Problem, sigma: Tensor | None, method: str, tick: Callable[[], Any]
) -> tuple[Tensor, Tensor]:
    """The image, (B, C, H, W), and σ, (B, 1), which is estimated if it is ``None``."""
    validation = Validation(problem)
    estimator = Estimator(validation, sigma is None, tick)
    coloured = coloured_noise_level(problem)
    image, sigma = estimator.textured(coloured if sigma is None else sigma)
    pair = estimator.textured_pair(sigma)
    best = textured = pair._replace(whole=image)
    clipped = problem.clipped.any(1, keepdim=True)
    sparse = (_edge_thickness(image) < _SPARSE) & (not problem.data_step.per_pixel)
    # Correlated noise can be predicted from its neighbours, so held-out measurements would reward fitting it. Around
    # clipped highlights, what looks like such noise is their own flanks.
    blended = (coloured == 0) | clipped
    points = blended & (sparse | clipped) & problem.is_light(sigma)
    for chosen, second in ((points, estimator.point_sources), (blended & ~points, estimator.smooth)):
        if chosen.any():
            best = validation.blend(textured, second()).where(chosen, best)

    image = best.whole
    flat_images = 0
    if sparse.any():
        trial = estimator.piecewise_constant_trial(textured, sigma)
        lower_risk = validation.risk(trial, sigma) < validation.risk(pair, sigma)
        flat = sparse & (validation.predicts_clearly_better(trial, best) | lower_risk & _has_flat_regions(trial.whole))
        flat_images = int(flat.sum())
    if method == "nonlocal" and flat_images < len(image):
        image = estimator.nonlocal_estimate(image, sigma)
    if flat_images:
        image = estimator.piecewise_constant(trial.whole, sigma).where(per_image(flat), image)
    return image, sigma


def _has_flat_regions(image: Tensor) -> Tensor:
    """Whether thin edges enclose wide regions. The risk sees Ax alone, in which a bead and a small disc look alike."""
    before, after = (_gradient_sizes(x).sum((2, 3)) for x in (image, _local_mean(image)))
    return (after > _WIDE * before) & (_edge_thickness(image) < _THIN)


def _edge_thickness(image: Tensor) -> Tensor:
    """The ENZ of the gradient, over that of its local mean: near 1 for texture, and far less for thin lines. (B, 1)."""
    edges = _gradient_sizes(image)
    return enz(edges, dim=(2, 3)) / enz(_local_mean(edges), dim=(2, 3))


def _gradient_sizes(image: Tensor) -> Tensor:
    return FiniteDifference("neumann")(image).square().sum((1, 2)).sqrt()[:, None]


def _local_mean(planes: Tensor) -> Tensor:
    return avg_pool2d(pad(planes, (_WINDOW // 2,) * 4, "replicate"), _WINDOW, 1)
