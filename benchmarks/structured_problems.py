"""Problems whose columns are zero in groups, or whose right-hand sides share a support."""

from typing import NamedTuple

import numpy as np


class Structured(NamedTuple):
    A: np.ndarray
    b: np.ndarray  # (m,), or (m, B) with a shared support
    x: np.ndarray
    noise_norm: float
    groups: np.ndarray | None


def gaussian(rng, m, n):
    return rng.standard_normal((m, n))


def correlated(rng, m, n, rho=0.8):
    """Neighbouring columns are alike, also across the groups."""
    return gaussian(rng, m, n) @ np.linalg.cholesky(rho ** abs(np.arange(n) - np.arange(n)[:, None])).T


def alike_in_sixes(rng, m, n):
    return 0.4 * gaussian(rng, m, n) + gaussian(rng, m, n // 6).repeat(6, 1)


def cosine_rows(rng, m, n):
    return np.cos(np.pi * rng.choice(n, m, replace=False)[:, None] * (np.arange(n) + 0.5) / n)


def binary(rng, m, n):
    return 1.0 * (rng.random((m, n)) < 0.3)


def polynomials(rng, m, n):
    """An additive model: the first four Legendre polynomials of each feature."""
    return np.polynomial.legendre.legvander(rng.uniform(-1, 1, (m, n // 4)), 4)[..., 1:].reshape(m, n)


def lead_field(rng, m, n):
    """The potentials on a scalp of dipoles beneath it, in a uniform medium, against the average reference."""

    def directions(count):
        points = rng.standard_normal((count, 3))
        points[:, 2] = abs(points[:, 2])
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    apart = directions(m)[:, None] - directions(n) * rng.uniform(0.5, 0.85, (n, 1))
    field = (apart * directions(n)).sum(2) / np.linalg.norm(apart, axis=2) ** 3
    return field - field.mean(0)


def measured(rng, A, x, noise, groups=None):
    errors = rng.standard_normal((A @ x).shape)
    errors *= noise * np.linalg.norm(A @ x) / np.linalg.norm(errors)
    return Structured(A, A @ x + errors, x, np.linalg.norm(errors), groups)


def grouped(matrix, m, n, size, active, noise, decay=0.0):
    """``size`` is that of every group, or None for groups of unequal sizes that are scattered over the columns."""

    def draw(rng):
        groups = np.arange(n) // size if size else rng.choice(n // 5, n, p=rng.dirichlet(np.full(n // 5, 3)))
        groups = np.unique(groups, return_inverse=True)[1]
        scales = np.zeros(groups.max() + 1)
        scales[rng.choice(len(scales), active, replace=False)] = np.arange(1.0, active + 1) ** -decay
        return measured(rng, matrix(rng, m, n), rng.standard_normal(n) * scales[groups], noise, groups)

    return draw


def joint(matrix, m, n, sides, active, noise, decay=0.0, rank=None):
    """With ``rank``, the rows of x are mostly mixtures of so many time courses."""

    def draw(rng):
        rows = rng.standard_normal((active, sides))
        if rank:
            rows = 0.2 * rows + rng.standard_normal((active, rank)) @ rng.standard_normal((rank, sides))
        x = np.zeros((n, sides))
        x[rng.choice(n, active, replace=False)] = rows * np.arange(1.0, active + 1)[:, None] ** -decay
        return measured(rng, matrix(rng, m, n), x, noise)

    return draw


TUNING = {
    "5 groups of 6, 60 × 300": grouped(gaussian, 60, 300, 6, 5, 0.05),
    "7 groups of 6, 60 × 300": grouped(gaussian, 60, 300, 6, 7, 0.02),
    "11 pairs, 60 × 300": grouped(gaussian, 60, 300, 2, 11, 0.05),
    "4 groups of 6, 30% noise": grouped(gaussian, 60, 300, 6, 4, 0.3),
    "4 groups of 6 alike columns": grouped(alike_in_sixes, 60, 300, 6, 4, 0.05),
    "30 groups of falling size": grouped(gaussian, 80, 300, 5, 30, 0.03, decay=1.5),
    "5 scattered groups, correlated columns": grouped(correlated, 80, 300, None, 5, 0.1),
    "6 groups of 5, 200 × 100": grouped(gaussian, 200, 100, 5, 6, 0.5),
    "28 rows of 10, 60 × 300": joint(gaussian, 60, 300, 10, 28, 0.05),
    "38 rows of 10, 60 × 300": joint(gaussian, 60, 300, 10, 38, 0.05),
    "24 rows of 3, 60 × 300": joint(gaussian, 60, 300, 3, 24, 0.05),
    "15 rows of 8, correlated columns, 30% noise": joint(correlated, 60, 300, 8, 15, 0.3),
    "5 EEG sources, 20 samples": joint(lead_field, 60, 500, 20, 5, 0.1),
    "6 EEG sources with 2 time courses": joint(lead_field, 60, 500, 20, 6, 0.05, rank=2),
}
HELD_OUT = {
    "4 groups of 12, cosine rows, 100 × 480": grouped(cosine_rows, 100, 480, 12, 4, 0.1),
    "8 scattered groups, 0/1 matrix, 90 × 400": grouped(binary, 90, 400, None, 8, 0.02),
    "6 of 60 additive terms, 70 × 240": grouped(polynomials, 70, 240, 4, 6, 0.15),
    "5 triples of EEG sources, 64 × 300": grouped(lead_field, 64, 300, 3, 5, 0.02),
    "16 rows of 5, cosine rows, 40 × 256": joint(cosine_rows, 40, 256, 5, 16, 0.1),
    "20 rows of 30 with rank 3, 0/1 matrix, 50 × 200": joint(binary, 50, 200, 30, 20, 0.02, rank=3),
    "40 rows of 4 of falling size, 64 × 256": joint(polynomials, 64, 256, 4, 40, 0.05, decay=1.0),
    "10 rows of 6, 150 × 80, 60% noise": joint(correlated, 150, 80, 6, 10, 0.6),
}
