"""Six ways to measure a grey image, and total variation as the baseline."""

import math
from functools import partial

import numpy as np
import scipy.sparse
import torch

import torch_enz as te

NOISE = (0.01, 0.04)  # where the image is in [0, 1], and A has a norm of about 1 for each view


def gaussian(width, radius):
    bell = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / width) ** 2)
    return bell.outer(bell) / bell.sum() ** 2


def shake(seed, radius=8):
    """The path of a hand-held camera."""
    random = np.random.default_rng(seed)
    path = np.exp(1j * random.normal(0, 0.18, 200).cumsum() + 1j * random.uniform(0, 6)).cumsum()
    path -= path.mean()
    path *= radius / np.abs(path).max()
    edges = np.arange(-radius - 0.5, radius + 1)
    return torch.from_numpy(np.histogram2d(path.real, path.imag, (edges, edges))[0] / len(path)).float()


def projections(side, angles):
    """Parallel beams; each pixel is shared between its two nearest detectors."""
    detectors, (down, across) = (
        math.ceil(side * math.sqrt(2)) + 3,
        np.indices((side, side)).reshape(2, -1) - (side - 1) / 2,
    )
    turns = np.arange(angles)[:, None] * np.pi / angles
    places = down * np.sin(turns) + across * np.cos(turns) + (detectors - 1) / 2
    rows, fraction = np.floor(places).astype(int) + detectors * np.arange(angles)[:, None], places % 1
    index = np.stack([rows, rows + 1]).ravel(), np.tile(np.arange(side**2), 2 * angles)
    weights = np.stack([1 - fraction, fraction]).ravel().astype(np.float32) / np.float32(math.sqrt(side))
    return scipy.sparse.csr_matrix((weights, index), (angles * detectors, side**2))


def cartesian_lines(side, acceleration, generator):
    """The middle 8% of k-space's columns, and others at random."""
    priority = torch.rand(side, generator=generator) + (torch.fft.fftfreq(side).abs() < 0.04)
    return (priority >= priority.topk(side // acceleration).values[-1]).expand(side, side)


def spokes(side, count):
    mask, radii = torch.zeros(side, side, dtype=torch.bool), torch.linspace(-side / 2, side / 2, 2 * side)
    for angle in np.arange(count) * math.pi / count:
        mask[(radii * math.sin(angle)).round().long() % side, (radii * math.cos(angle)).round().long() % side] = True
    return mask


def operators(side, seed):
    ops, shape, generator = te.operators, (side, side), torch.Generator().manual_seed(seed)
    every_other = torch.zeros(shape, dtype=torch.bool)
    every_other[::2, ::2] = True
    return {
        "Gaussian blur": ops.Convolution(gaussian(1.6, 6), shape, "periodic"),
        "motion blur": ops.Convolution(shake(seed), shape, "periodic"),
        "30% of the pixels": ops.Mask(torch.rand(shape, generator=generator) < 0.3),
        "2× super-resolution": ops.compose(ops.Mask(every_other), ops.Convolution(gaussian(0.9, 3), shape, "periodic")),
        "4× MRI": ops.SubsampledFourier(shape, cartesian_lines(side, 4, generator)),
        "30-angle tomography": ops.as_operator(projections(side, 30)),
    }


def measure(A, image, sigma, seed):
    y = A(image.flatten())
    return y + sigma * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(seed))


def psnr(image, clean):
    return float(-10 * (image - clean).abs().square().mean().log10())


def data_step(A, y, target, rho, x, steps, metric=lambda v: v, tolerance=1e-4):
    """Towards the real x that minimises ‖Ax − y‖² + ρ‖x − target‖², with the last norm in ``metric``, by
    conjugate gradients.
    """

    def normal(v):
        return A.adjoint(A(v.flatten())).real.view_as(v) + rho * metric(v)

    direction = residual = A.adjoint(y).real.view_as(x) + rho * metric(target) - normal(x)
    size = first = residual.square().sum()
    for _ in range(steps):
        if size <= tolerance * first:
            break
        curved = normal(direction)
        step = size / (direction * curved).sum()
        x, residual, last = x + step * direction, residual - step * curved, size
        size = residual.square().sum()
        direction = residual + size / last * direction
    return x


def total_variation(A, y, weight, start, rounds=60):
    """½‖Ax − y‖² + weight·TV(x), by ADMM with Chambolle's projection as the prox."""
    difference, rho = te.FiniteDifference("neumann"), 12 * weight
    x = z = start
    scaled_dual, dual = torch.zeros_like(x), torch.zeros_like(difference(x))
    for _ in range(rounds):
        x = data_step(A, y, z - scaled_dual, rho, x, 4)
        for _ in range(6):
            dual += difference(x + scaled_dual - difference.adjoint(dual)) / 4.1
            dual /= (torch.hypot(*dual) * (rho / weight)).clamp_min(1)
        z = x + scaled_dual - difference.adjoint(dual)
        scaled_dual += x - z
    return z


def best_in_hindsight(solve, weight, first, judge, factor=2**0.5):
    """The best of solve(weight · factorᵏ, start), where ``first`` has k = 0. Each run starts from the last result."""
    results, best = {0: first}, 0
    for direction in (1, -1):
        while abs(best) < 16:
            step = best + direction
            if step not in results:
                results[step] = solve(weight * factor**step, results[best])
            if judge(results[step]) < judge(results[best]) + 0.003:
                break
            best = step
    return results[best]


@torch.no_grad()
def tv_in_hindsight(A, y, sigma, clean):
    solve = partial(total_variation, A, y)
    first = solve(sigma / 6, torch.zeros_like(clean), 150)
    return best_in_hindsight(solve, sigma / 6, first, partial(psnr, clean=clean))
