"""Inverse problems on the signals, photographs and tables that PyWavelets, scikit-image and scikit-learn ship.

Defaults were chosen on TUNING. HELD_OUT has other data, sizes, bases and noise levels. Each entry makes a list of
instances from a random generator.
"""

from typing import Any, NamedTuple

import numpy as np
import pywt
import scipy.fft
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.linalg import toeplitz
from scipy.ndimage import convolve, gaussian_filter, maximum_filter1d
from scipy.signal import hilbert
from scipy.sparse.linalg import LinearOperator
from skimage import color, data, morphology, transform
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, StandardScaler


class Inverse(NamedTuple):
    A: Any
    b: np.ndarray
    x: np.ndarray
    nonnegative: bool = False

    @property
    def noise_norm(self):
        return np.linalg.norm(self.b - self.A @ self.x)

    def error(self, found):
        return np.linalg.norm(found - self.x) / np.linalg.norm(self.x)


class Regression(NamedTuple):
    """Standardised on the training rows. The error is that of predicting the others, over their own spread."""

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray

    def error(self, predicted):
        return np.sqrt(np.mean((predicted - self.y_test) ** 2)) / self.y_test.std()


def measure(A, x, noise, rng, nonnegative=False):
    """``noise`` is relative to the spread of the clean measurements."""
    clean = A @ x
    draw = rng.standard_normal(len(clean))
    if np.iscomplexobj(clean):
        draw = (draw + 1j * rng.standard_normal(len(clean))) / 2**0.5
    return Inverse(A, clean + noise * clean.std() * draw, x, nonnegative)


def photograph(name, side=None):
    image = pywt.data.aero() if name == "aero" else pywt.data.ascent() if name == "ascent" else getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / image.max()
    return image if side is None else transform.resize(image, (side, side))


def cosines(shape):
    """Analysis and synthesis of an orthonormal basis, on flat vectors."""
    return (
        lambda signal: scipy.fft.dctn(signal.reshape(shape), norm="ortho").ravel(),
        lambda x: scipy.fft.idctn(x.reshape(shape), norm="ortho").ravel(),
    )


def wavelets(shape, name, level):
    def transformed(signal):
        return pywt.ravel_coeffs(pywt.wavedecn(signal.reshape(shape), name, "periodization", level))

    layout = transformed(np.zeros(shape))[1:]
    return (
        lambda signal: transformed(signal)[0],
        lambda x: pywt.waverecn(pywt.unravel_coeffs(x.ravel(), *layout), name, "periodization").ravel(),
    )


def sensed(signals, basis, m, noise, rng, sampling=False):
    """Compressed sensing by Gaussian rows, or by random samples."""
    analyse, n = basis[0], signals[0].size
    rows = np.eye(n)[np.sort(rng.permutation(n)[:m])] if sampling else rng.standard_normal((m, n))
    A = np.array([analyse(row) for row in rows])
    return [measure(A, analyse(signal), noise, rng) for signal in signals]


def heartbeats(length):
    return list(pywt.data.ecg().astype(float).reshape(-1, length))


def patches(name, side, count, rng):
    image = photograph(name)
    corners = rng.integers(0, np.array(image.shape) - side, (count, 2))
    return [image[i : i + side, j : j + side] for i, j in corners]


def imaged(image, basis, forward, adjoint, noise, rng):
    analyse, synthesise = basis
    shape = (len(forward(image.ravel())), image.size)
    A = LinearOperator(shape, lambda x: forward(synthesise(x)), lambda y: analyse(adjoint(y.ravel())), dtype=float)
    return [measure(A, analyse(image), noise, rng)]


def deblurring(image, basis, kernel, noise, rng):
    def blur(kernel):
        return lambda pixels: convolve(pixels.reshape(image.shape), kernel / kernel.sum(), mode="wrap").ravel()

    return imaged(image, basis, blur(kernel), blur(kernel[::-1, ::-1]), noise, rng)


def gaussian_kernel(width):
    return gaussian_filter(np.pad([[1.0]], 5), width)


def inpainting(image, basis, fraction, noise, rng):
    keep = scipy.sparse.eye(image.size, format="csr")[rng.random(image.size) < fraction]
    return imaged(image, basis, keep.dot, keep.T.dot, noise, rng)


def tomography(image, angles, noise, rng):
    """Parallel beams as a sparse matrix: each pixel is shared between the two nearest detectors."""
    side = len(image)
    u, v = (axis.ravel() - (side - 1) / 2 for axis in np.indices(image.shape))
    views = []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        place = u * np.cos(angle) + v * np.sin(angle) + side
        left, fraction = np.divmod(place, 1)
        entries = np.r_[1 - fraction, fraction], (np.r_[left, left + 1].astype(int), np.tile(np.arange(image.size), 2))
        views.append(scipy.sparse.csr_array(entries, shape=(2 * side, image.size)))
    A = scipy.sparse.vstack(views).tocsr()
    return [measure(A[A.sum(1) > 0], image.ravel(), noise, rng)]


def peaks(profile, count):
    """The ``count`` largest local extremes of a profile, as spikes."""
    spikes = profile * (np.abs(profile) == maximum_filter1d(np.abs(profile), 5))
    return spikes * (np.abs(spikes) >= np.sort(np.abs(spikes))[-count])


def lines(name, length, count, rng):
    image = photograph(name)
    corners = rng.integers(0, (len(image), image.shape[1] - length), (count, 2))
    return [image[i, j : j + length] for i, j in corners]


def ricker(n, width):
    t = np.arange(n) / width
    return toeplitz((1 - t**2) * np.exp(-(t**2) / 2))


def reflections(name, n, width, count, noise, rng):
    """The jumps along a line of a photograph stand in for a reflectivity: the largest ``count``, or all."""
    jumps = [np.diff(line) for line in lines(name, n + 1, 10, rng)]
    return [measure(ricker(n, width), peaks(x, count) if count else x, noise, rng) for x in jumps]


def stars(kernel, count, noise, rng):
    fields = [(line - np.median(line)).clip(0) for line in lines("hubble_deep_field", len(kernel), 10, rng)]
    return [measure(kernel, peaks(x, count) if count else x, noise, rng, nonnegative=True) for x in fields]


def arrivals(positions, grid, sources, noise, rng):
    """One snapshot of an array. The sources' amplitudes are samples of the ECG's analytic signal."""
    A = np.exp(1j * np.pi * np.outer(positions, np.linspace(-1, 1, grid, endpoint=False)))
    ecg = pywt.data.ecg().astype(float)
    amplitudes, instances = hilbert(ecg - ecg.mean()), []
    for _ in range(10):
        x = np.zeros(grid, complex)
        x[rng.choice(grid, sources, replace=False)] = rng.choice(amplitudes, sources)
        instances.append(measure(A, x, noise, rng))
    return instances


LORENZ = [{"x0": -10, "x1": 10}, {"x0": 28, "x1": -1, "x0 x2": -1}, {"x2": -8 / 3, "x0 x1": 1}]
ROSSLER = [{"x1": -1, "x2": -1}, {"x0": 1, "x1": 0.2}, {"1": 0.2, "x2": -5.7, "x0 x2": 1}]


def dynamics(equations, start, duration, degree, noise, rng):
    """Each noisy derivative as a sparse sum of monomials in the state."""
    library = PolynomialFeatures(degree).fit([start])
    terms = np.array([[terms.get(name, 0.0) for name in library.get_feature_names_out()] for terms in equations])
    times = np.linspace(0, duration, 1000)
    path = solve_ivp(lambda _, u: terms @ np.prod(u**library.powers_, 1), (0, duration), start, t_eval=times, rtol=1e-8)
    return [measure(library.transform(path.y.T), x, noise, rng) for x in terms for _ in range(3)]


def regression(X, y, rows, rng, degree=1):
    X, splits = PolynomialFeatures(degree, include_bias=False).fit_transform(X), []
    for _ in range(10):
        train, test = np.split(rng.permutation(len(y)), [rows])
        varying = X[:, X[train].std(0) > 0]
        scaled = StandardScaler().fit(varying[train]).transform(varying)
        splits.append(Regression(scaled[train], 1.0 * y[train], scaled[test], 1.0 * y[test]))
    return splits


def one_from_the_others(table, column):
    return np.delete(table, column, 1), table[:, column]


TUNING = {
    "ECG in wavelets, 96 × 256": lambda r: sensed(heartbeats(256), wavelets((256,), "db4", 4), 96, 0.01, r),
    "Patches in a DCT, 128 × 256": lambda r: sensed(patches("camera", 16, 12, r), cosines((16, 16)), 128, 0.01, r),
    "Gaussian blur in wavelets, 128²": lambda r: deblurring(
        photograph("camera", 128), wavelets((128, 128), "db4", 4), gaussian_kernel(1.5), 0.04, r
    ),
    "Motion blur in wavelets, 128²": lambda r: deblurring(
        photograph("aero", 128), wavelets((128, 128), "sym4", 3), np.eye(7), 0.02, r
    ),
    "Half of the pixels in a DCT, 128²": lambda r: inpainting(
        photograph("ascent", 128), cosines((128, 128)), 0.5, 0.02, r
    ),
    "Phantom from 12 angles, 32²": lambda r: tomography(photograph("shepp_logan_phantom", 32), 12, 0.02, r),
    "8 spikes under a wide Ricker kernel": lambda r: reflections("camera", 200, 6, 8, 0.1, r),
    "12 stars under a Gaussian, nonnegative": lambda r: stars(
        toeplitz(np.exp(-(np.arange(200) ** 2) / 18)), 12, 0.05, r
    ),
    "4 arrivals at 24 sensors, 180 directions": lambda r: arrivals(np.arange(24), 180, 4, 0.05, r),
    "Lorenz system, 1000 × 56": lambda r: dynamics(LORENZ, [-8, 7, 27], 10, 5, 0.02, r),
    "Diabetes with products, 350 × 65": lambda r: regression(*datasets.load_diabetes(return_X_y=True), 350, r, 2),
    "Digits, 60 × 55": lambda r: regression(*datasets.load_digits(return_X_y=True), 60, r),
    "Faces, a pixel, 80 × 624": lambda r: regression(
        *one_from_the_others(data.lfw_subset().reshape(200, -1), 312), 80, r
    ),
}
HELD_OUT = {
    "ECG samples in a DCT, 200 × 512": lambda r: sensed(heartbeats(512), cosines((512,)), 200, 0.03, r, sampling=True),
    "Patches in wavelets, 90 × 256": lambda r: sensed(
        patches("astronaut", 16, 12, r), wavelets((16, 16), "haar", 3), 90, 0.03, r
    ),
    "Defocus in wavelets, 128²": lambda r: deblurring(
        photograph("chelsea", 128), wavelets((128, 128), "coif2", 3), 1.0 * morphology.disk(2), 0.05, r
    ),
    "40% of the pixels in wavelets, 128²": lambda r: inpainting(
        photograph("coins", 128), wavelets((128, 128), "sym8", 3), 0.4, 0.05, r
    ),
    "Horse from 16 angles, 40²": lambda r: tomography(transform.resize(1.0 - data.horse(), (40, 40)), 16, 0.01, r),
    "All jumps under a Ricker kernel": lambda r: reflections("coffee", 256, 2, None, 0.05, r),
    "Stars under an exponential, nonnegative": lambda r: stars(
        np.tril(toeplitz(np.exp(-np.arange(300) / 10))), None, 0.1, r
    ),
    "6 arrivals at 32 scattered sensors, 360 directions": lambda r: arrivals(r.uniform(0, 64, 32), 360, 6, 0.1, r),
    "Rössler system, 1000 × 35": lambda r: dynamics(ROSSLER, [1, 6, 0], 60, 4, 0.05, r),
    "Breast cancer, concavity, 200 × 29": lambda r: regression(
        *one_from_the_others(datasets.load_breast_cancer().data, 6), 200, r
    ),
    "Face or not, 80 × 625": lambda r: regression(data.lfw_subset().reshape(200, -1), np.arange(200) < 100, 80, r),
}
