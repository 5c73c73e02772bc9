"""Problems drawn at random: a kind of operator, a kind of signal, a size and a noise level.

Defaults were chosen on the TUNING operators, with another seed. Every signal is used with every operator.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pywt
import scipy.fft
import scipy.sparse
from real_problems import Inverse, photograph, tomography
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter, resample
from skimage import feature, transform
from sklearn.preprocessing import PolynomialFeatures

# Each is a square, for the tomography. The small ones come more often, which keeps the run short.
SIZES = {100: 5, 196: 6, 400: 6, 676: 3, 1024: 2, 2304: 1, 4900: 1}
NOISES = (0.003, 0.02, 0.1)
MOST_ENTRIES = 3_200_000  # of a dense matrix: the cross-validated Lasso takes minutes on a larger one

photograph = cache(photograph)


def rows(n, rng):
    return min(int(n * rng.uniform(0.2, 0.5)), MOST_ENTRIES // n)


def gaussian(n, rng):
    return rng.standard_normal((rows(n, rng), n))


def correlated(n, rng):
    return lfilter([1], [1, -rng.uniform(0.7, 0.95)], gaussian(n, rng), axis=1)


def tall(n, rng):
    """With columns in units that differ by a factor of up to 30."""
    return rng.standard_normal((int(n * rng.uniform(1.1, 2)), n)) * 30 ** rng.random(n)


def binary(n, rng):
    """Each entry goes into eight of the measurements."""
    m = rows(n, rng)
    places = rng.random((n, m)).argsort(1)[:, :8].ravel(), np.arange(n).repeat(8)
    return scipy.sparse.csr_array((np.ones(8 * n), places), shape=(m, n))


def partial_spectrum(n, rng):
    """Cosines, of which the low ones may be taken more often."""
    chances = (np.arange(n) + n / 50) ** -rng.uniform(0, 1.5)
    chosen = rng.choice(n, rows(n, rng), replace=False, p=chances / chances.sum())
    return scipy.fft.idct(1.0 * (chosen[:, None] == np.arange(n)), norm="ortho")


def convolution(n, kernel, reach):
    lags = np.arange(-min(int(reach), n - 1), min(int(reach), n - 1) + 1)
    lags = lags[kernel(lags) != 0]
    return scipy.sparse.diags_array(list(kernel(lags)), offsets=-lags, shape=(n, n)).tocsr()


def gaussian_kernel(n, rng):
    width = rng.uniform(1.5, 6)
    return convolution(n, lambda t: np.exp(-((t / width) ** 2) / 2), 6 * width)


def ricker_kernel(n, rng):
    width = rng.uniform(1.5, 5)
    return convolution(n, lambda t: (1 - (t / width) ** 2) * np.exp(-((t / width) ** 2) / 2), 6 * width)


def exponential_kernel(n, rng):
    decay = rng.uniform(3, 12)
    return convolution(n, lambda t: np.exp(-abs(t) / decay) * (t >= 0), 8 * decay)


def running_sum(n, rng):
    return np.tri(n)


def few_angles(n, rng):
    side = round(n**0.5)
    return tomography(np.ones((side, side)), max(int(side * rng.uniform(0.2, 0.4)), 4), 0, rng)[0].A


TUNING = (gaussian, partial_spectrum, gaussian_kernel, running_sum, few_angles)
HELD_OUT = (correlated, tall, binary, ricker_kernel, exponential_kernel)
LARGEST = {running_sum: 1024, tall: 1024}


class Signal(NamedTuple):
    x: np.ndarray
    nonnegative: bool = False
    basis: scipy.sparse.sparray | None = None  # in which x holds the coefficients


def at_random_places(values, n, rng):
    return rng.permutation(np.pad(values, (0, n - len(values))))


def count(n, rng):
    return max(int(n * rng.uniform(0.01, 0.05)), 2)


def spikes(n, rng):
    return Signal(at_random_places(rng.standard_normal(count(n, rng)), n, rng))


def signs(n, rng):
    return Signal(at_random_places(rng.choice([-1.0, 1.0], count(n, rng)), n, rng))


def separated_spikes(n, rng):
    x, spacing = np.zeros(n), rng.integers(25, 60)
    places = np.arange(spacing // 2, n - spacing // 4, spacing)
    x[places + rng.integers(-spacing // 5, spacing // 5, len(places))] = 1 + rng.random(len(places))
    return Signal(x, nonnegative=True)


def power_law(n, rng):
    return Signal(rng.permutation(np.arange(1.0, n + 1) ** -rng.uniform(0.8, 1.6) * rng.choice([-1, 1], n)))


def bursts(n, rng):
    starts = at_random_places(np.ones(max(n // 100, 2)), n, rng)
    return Signal(rng.standard_normal(n) * (lfilter(np.ones(rng.integers(4, 10)), 1, starts) > 0))


def peaks(n, rng):
    heights = at_random_places(0.3 + rng.random(max(n // 80, 2)), n, rng)
    return Signal(gaussian_filter1d(heights, rng.uniform(1, 3)), nonnegative=bool(rng.integers(2)))


def line(names, n, rng):
    """Consecutive pixels of a photograph, going back and forth along every eighth row."""
    image = photograph(rng.choice(names))[rng.integers(8) :: 8].copy()
    image[1::2] = image[1::2, ::-1]
    return image.ravel()[rng.integers(image.size - n) :][:n]


def in_wavelets(signal, name):
    n, blocks = len(signal), []
    level = min(4, (n & -n).bit_length() - 1)  # so that every level has an even length, and the basis is orthonormal
    for start in range(0, n, 512):
        blocks.append(np.hstack(pywt.wavedec(np.eye(min(512, n - start), n, start), name, "periodization", level)))
    basis = scipy.sparse.vstack([scipy.sparse.csr_array(block) for block in blocks]).tocsr()
    return Signal(basis.T @ signal, basis=basis)


def heartbeat(n, rng):
    ecg = np.roll(pywt.data.ecg().astype(float), rng.integers(1024))
    return in_wavelets(ecg[:n] if n <= len(ecg) else resample(ecg, n), "db4")


def photograph_line(n, rng):
    return in_wavelets(line(["camera", "coins", "astronaut", "chelsea"], n, rng), "db2")


def stars(n, rng):
    field = line(["hubble_deep_field"], n, rng)
    return Signal((field - np.quantile(field, 0.8)).clip(0), nonnegative=True)


def edges(n, rng):
    side = round(n**0.5)
    image = transform.resize(photograph(rng.choice(["camera", "coins", "astronaut"])), (side + 2, side + 2))
    found = feature.canny(np.rot90(image, rng.integers(4)), 1, 0.85, 0.9, use_quantiles=True)
    return Signal(1.0 * found[1:-1, 1:-1].ravel())


SIGNALS = (spikes, signs, separated_spikes, power_law, bursts, peaks, heartbeat, photograph_line, stars, edges)


class Drawn(NamedTuple):
    operator: str
    signal: str
    noise: float
    problem: Inverse


def size(operator, largest, rng):
    n = rng.choice(np.repeat(list(SIZES), list(SIZES.values())))
    return int(min(n, LARGEST.get(operator, n), largest or n))


def draw(index, seed, operators=TUNING + HELD_OUT, largest=None):
    """The pairs of an operator and a signal take turns. The size and the noise level are random."""
    rng = np.random.default_rng([seed, index])
    operator, signal = operators[index % len(operators)], SIGNALS[index // len(operators) % len(SIGNALS)]
    n = size(operator, largest, rng)
    noise = rng.choice(NOISES)
    A, (x, nonnegative, basis) = operator(n, rng), signal(n, rng)
    A = A if basis is None else A @ basis
    return Drawn(operator.__name__, signal.__name__, noise, Inverse(A, noisy(A @ x, noise, rng), x, nonnegative))


def noisy(clean, noise, rng):
    return clean + noise * np.sqrt(np.mean(clean**2)) * rng.standard_normal(len(clean))


def library(rng):
    """The monomials of a smooth path that stays away from zero, as in identifying dynamics, and a few of them."""
    path = gaussian_filter1d(rng.standard_normal((rng.integers(200, 1000), rng.integers(2, 5))), 8, axis=0)
    path = path / path.std(0) + rng.uniform(0, 3, path.shape[1])
    A = PolynomialFeatures(int(rng.integers(3, 6))).fit_transform(path * 10 ** rng.random(path.shape[1]))
    terms = rng.choice([-1, 1], k := rng.integers(2, 5)) * rng.uniform(0.3, 1, k)
    return A, at_random_places(terms, A.shape[1], rng) / np.linalg.norm(A, axis=0)


def slow_decay(rng):
    """Spikes at random times, each of which fades over dozens of samples, as the calcium in a neuron does."""
    n = rng.integers(200, 600)
    decay = rng.uniform(15, 60)
    A = convolution(n, lambda t: np.exp(-abs(t) / decay) * (t >= 0), n)
    return A, at_random_places(1.0 + rng.poisson(0.2, count(n, rng)), n, rng)


TASKS = (library, slow_decay)


def draw_task(index, seed):
    """Two common tasks on very coherent columns. Half of the spikes have a known sign."""
    rng = np.random.default_rng([seed, index])
    task = TASKS[index % len(TASKS)]
    A, x = task(rng)
    noise = rng.choice((*NOISES, 0.25))
    nonnegative = task is slow_decay and bool(rng.integers(2))
    return Drawn(task.__name__, "", noise, Inverse(A, noisy(A @ x, noise, rng), x, nonnegative))


EXACTLY_SPARSE = (spikes, signs, separated_spikes, bursts, edges)
SPARSE_NOISES = (0, 0.003, 0.02, 0.1, 0.25)


def draw_sparse(index, seed, operators=(*TUNING, *HELD_OUT, library), largest=None):
    """An exactly sparse x. The operators and the noise levels take turns."""
    rng = np.random.default_rng([seed, index])
    operator = operators[index % len(operators)]
    noise = SPARSE_NOISES[index // len(operators) % len(SPARSE_NOISES)]
    signal = EXACTLY_SPARSE[rng.integers(len(EXACTLY_SPARSE))]
    if operator is library:
        A, x = library(rng)
    else:
        n = size(operator, largest, rng)
        A = operator(n, rng)
        x = signal(n, rng).x
    return Drawn(operator.__name__, signal.__name__, noise, Inverse(A, noisy(A @ x, noise, rng), x, False))
