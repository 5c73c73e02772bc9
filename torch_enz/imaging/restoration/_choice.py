"""Choose between the priors, for each image of a batch, by measurements that their estimates have not seen.

Every image gets the estimate for texture. Where A only picks pixels, that is blended with a spline. Otherwise, if its
edges are sparse or highlights were clipped, it is blended with Richardson–Lucy's estimate. With sparse edges a
piecewise constant estimate is tried too, and replaces it if the measurements favour that.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...measures._counts import enz
from ...operators._finite_difference import FiniteDifference
from ._coloured_noise import coloured_noise_level
from ._estimates import Estimator
from ._problem import Problem, per_image
from ._validation import Fit, Validation

_CLEARLY_BETTER = 0.9  # times the error on held-out measurements
_FAR_FEWER = 0.5  # times the degrees of freedom
_WINDOW = 9  # pixels; a lone edge one pixel wide has a thickness of about 1 / _WINDOW
_SPARSE = 0.55  # thickness of the edges in the estimate for texture; most photographs are above it
_VERY_THIN, _THIN = 0.2, 0.33  # the same in the piecewise constant estimate
_WIDE = 0.6  # of the total variation outlasts the local mean, if most regions are wider than the window


def best_estimate(
    problem: Problem, sigma: Tensor | None, method: str, tick: Callable[[], Any]
) -> tuple[Tensor, Tensor]:
    """The image, (B, C, H, W), and σ, (B, 1), which is estimated if it is ``None``."""
    validation = Validation(problem)
    estimator, coloured = Estimator(validation, sigma is None, tick), coloured_noise_level(problem)
    image, sigma = estimator.textured(coloured if sigma is None else sigma)
    if problem.data_step.per_pixel:
        image = validation.blend(estimator.textured_pair(sigma)._replace(whole=image), estimator.smooth())
        return estimator.nonlocal_estimate(image, sigma) if method == "nonlocal" else image, sigma

    sparse = _edge_thickness(image) < _SPARSE
    # Correlated noise can be predicted from its neighbours, so held-out measurements would reward fitting it.
    points = (sparse | problem.clipped.any(1, keepdim=True)) & problem.is_light(sigma) & (coloured == 0)
    any_sparse, any_points = torch.stack([sparse.any(), points.any()]).tolist()
    flat_images = 0
    if any_sparse:
        pair = estimator.textured_pair(sigma)
        trial = estimator.piecewise_constant_trial(pair._replace(whole=image), sigma)
        flat = sparse & _is_piecewise_constant(validation, trial, pair, sigma)
        flat_images = int(flat.sum())
    if any_points:
        blend = validation.blend(estimator.textured_pair(sigma)._replace(whole=image), estimator.point_sources())
        image = blend.where(per_image(points), image)
    if method == "nonlocal" and flat_images < len(image):
        image = estimator.nonlocal_estimate(image, sigma)
    if flat_images:
        flat_image, flat_sigma = estimator.piecewise_constant(trial.whole, sigma)
        image, sigma = flat_image.where(per_image(flat), image), flat_sigma.where(flat, sigma)
    return image, sigma


def _is_piecewise_constant(validation: Validation, trial: Fit, textured: Fit, sigma: Tensor) -> Tensor:
    """Behind a blur, all good estimates predict about equally well, and the simpler one is preferred.

    Both tests see Ax alone, in which a bead and a small flat disc look alike. So the edges must come out thin, and
    simplicity counts only if they enclose wide regions.
    """
    predicts_better = validation.absolute_error(trial) < _CLEARLY_BETTER * validation.absolute_error(textured)
    simpler = validation.leverage(trial) < _FAR_FEWER * validation.leverage(textured)
    simpler &= validation.risk(trial, sigma) < validation.risk(textured, sigma)
    before, after = (_gradient_sizes(x).sum((2, 3)) for x in (trial.whole, _local_mean(trial.whole)))
    wide, thickness = after > _WIDE * before, _edge_thickness(trial.whole)
    return (predicts_better & (thickness < _THIN)) | (simpler & wide & (thickness < _VERY_THIN))


def _edge_thickness(image: Tensor) -> Tensor:
    """The ENZ of the gradient, over that of its local mean: near 1 for texture, and far less for thin lines. (B, 1)."""
    edges = _gradient_sizes(image)
    return enz(edges, dim=(2, 3)) / enz(_local_mean(edges), dim=(2, 3))


def _gradient_sizes(image: Tensor) -> Tensor:
    return FiniteDifference("neumann")(image).square().sum((1, 2)).sqrt()[:, None]


def _local_mean(planes: Tensor) -> Tensor:
    return avg_pool2d(pad(planes, (_WINDOW // 2,) * 4, "replicate"), _WINDOW, 1)
