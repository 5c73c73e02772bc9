"""The simple methods for a drawn restoration task. Each gets its best setting in hindsight.

They solve for the scene beyond the frame too, and all but biharmonic inpainting are told which pixels are clipped.
"""

import math
from functools import partial

import torch
from drawn_images import score
from imaging_tasks import best_in_hindsight, data_step, total_variation
from skimage.restoration import inpaint_biharmonic

import torch_enz as te

DIFFERENCE = te.FiniteDifference("neumann")


def wiener(A, y, start, judge):
    """The Laplacian's square as the regularizer, as in scikit-image, by conjugate gradients to serve any A."""

    def roughness(x):
        return DIFFERENCE.adjoint(DIFFERENCE(DIFFERENCE.adjoint(DIFFERENCE(x))))

    def solve(weight, x):
        return data_step(A, y, torch.zeros_like(x), weight, x, 150, roughness, tolerance=1e-9)

    return best_in_hindsight(solve, 0.01, solve(0.01, start), judge, factor=2)


def richardson_lucy(A, y, start, judge):
    x, coverage = torch.full_like(start, float(y.mean())), A.adjoint(torch.ones_like(y)).view_as(start)
    best = x
    for _ in range(400):
        ratios = A.adjoint(y.clamp_min(0) / A(x.flatten()).clamp_min(1e-6)).view_as(x)
        x = x * (ratios / coverage).clamp_min(0).where(coverage > 1e-4, 1)
        best = max(best, x, key=judge)
    return best


@torch.no_grad()
def baseline_scores(task):
    A, y = te.operators.Mask(task.unclipped.flatten()) @ task.on_scene, task.y[task.unclipped]
    judge, side, results = partial(score, task), math.isqrt(A.shape[1]), {}
    start = torch.full((side, side), float(task.clean.mean()))
    if isinstance(task.A, te.operators.Mask):
        holed, known = (task.A.adjoint(v).view(side, side).numpy() for v in (y, torch.ones_like(y)))
        start = results["biharmonic"] = torch.from_numpy(inpaint_biharmonic(holed, known == 0))
    elif not y.is_complex() and task.operator != "differences":
        results["Richardson–Lucy"] = richardson_lucy(A, y, start, judge)
    results["Wiener"] = wiener(A, y, start, judge)
    solve, weight = partial(total_variation, A, y), task.sigma / 6
    results["TV"] = best_in_hindsight(solve, weight, solve(weight, results["Wiener"], 150), judge)
    return {name: judge(result) for name, result in results.items()}
