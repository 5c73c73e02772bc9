"""Pictures of what :mod:`torch_enz.analysis` computes. Each draws on ``ax``, or on new axes, and returns them."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._utils._checks import to_tensor
from ._utils._extras import require
from .analysis import (
    DecayProfile,
    IsometryConstant,
    renyi_spectrum,
    split_entropy,
    stability_bounds,
    tail_energy,
)
from .measures._counts import enz

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_decay",
    "plot_entropy_split",
    "plot_renyi_spectrum",
    "plot_signal",
    "plot_stability",
    "plot_tail_energy",
]


def _axes(ax: "Axes | None", **labels: str) -> "Axes":
    axes = require("matplotlib.pyplot", "plots").subplots(layout="constrained")[1] if ax is None else ax
    axes.set(**labels)
    return axes


def _array(values: Any) -> np.ndarray:
    return to_tensor("values", values).numpy(force=True)


def _head_sizes(x: Tensor) -> list[int]:
    return np.unique(np.geomspace(1, len(x), 100).round().astype(int)).tolist()


def plot_decay(profile: DecayProfile, ax: "Axes | None" = None) -> "Axes":
    """Plot each curve thinly, with the mean, the median and the envelope, on logarithmic axes.

    Args:
        profile: What :func:`analysis.decay_profile` returned.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> te.plots.plot_decay(te.analysis.decay_profile(torch.randn(5, 100))).get_ylabel()
        'magnitude / largest'
    """
    along = "fraction of entries" if profile.position.is_floating_point() else "rank"
    ax = _axes(ax, xlabel=along, ylabel="magnitude / largest", xscale="log")
    shown = np.unique(np.geomspace(1, len(profile.position), 2000).round().astype(int)) - 1
    position, curves, mean, median, lower, upper = (_array(field)[..., shown] for field in profile)
    ax.plot(position, curves.T, color="0.8", linewidth=0.5)
    ax.plot(position, mean, "C0", label="mean")
    ax.plot(position, median, "k", label="median")
    ax.plot(position, lower, "C3--", linewidth=1, label="percentile envelope")
    ax.plot(position, upper, "C3--", linewidth=1)
    ax.set_yscale("log", nonpositive="mask")
    ax.set_ylim(max(ax.get_ylim()[0], 1e-6), 1.5)  # below this lies rounding error
    ax.legend()
    return ax


def plot_renyi_spectrum(x: Tensor, ax: "Axes | None" = None, *, alphas: Iterable[float] | None = None) -> "Axes":
    """Plot the ENZ against the order α, with the named members of the family marked.

    Args:
        x: A tensor or an array, which is taken as one vector.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        alphas: The orders. By default they are 0, 0.05, …, 6.

    Returns:
        The axes.

    Example:
        >>> te.plots.plot_renyi_spectrum(torch.randn(100)).get_ylabel()
        'ENZ'
    """
    ax = _axes(ax, xlabel="order α", ylabel="ENZ")
    ax.plot(*map(_array, renyi_spectrum(x, alphas)), "k")
    for alpha, name in ((0, "‖x‖₀"), (1, "Shannon"), (2, "‖x‖₁² / ‖x‖₂²")):
        ax.plot(alpha, _array(enz(x, alpha)), "o", label=name)
    ax.axhline(enz(x, math.inf).item(), color="0.5", linestyle="--", label="‖x‖₁ / ‖x‖∞")
    ax.legend()
    return ax


def plot_entropy_split(x: Tensor, ax: "Axes | None" = None) -> "Axes":
    """Plot the three terms of :func:`analysis.split_entropy`, stacked, against the number k of largest entries.

    Args:
        x: A tensor or an array, which is taken as one vector.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> te.plots.plot_entropy_split(torch.randn(100)).get_ylabel()
        'bits'
    """
    ax = _axes(ax, xlabel="entries in the head, k", ylabel="bits", xscale="log")
    x = to_tensor("x", x).flatten()
    sizes = _head_sizes(x)
    mass, binary, head, tail = np.array([_array(torch.stack(split_entropy(x, k))) for k in sizes]).T
    ax.stackplot(sizes, (1 - mass) * head, binary, mass * tail, labels=["head", "head or tail", "tail"])
    ax.legend(loc="lower right")
    return ax


def plot_tail_energy(x: Tensor, ax: "Axes | None" = None) -> "Axes":
    """Plot :func:`analysis.tail_energy` against the number k of largest entries.

    Args:
        x: A tensor or an array, which is taken as one vector.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> te.plots.plot_tail_energy(torch.randn(100)).get_ylabel()
        'norm of the tail'
    """
    ax = _axes(ax, xlabel="entries in the head, k", ylabel="norm of the tail", xscale="log")
    x = to_tensor("x", x).flatten()
    sizes = _head_sizes(x)
    ax.plot(sizes, [float(tail_energy(x, k)) for k in sizes])
    return ax


def plot_stability(
    delta: IsometryConstant | float,
    ax: "Axes | None" = None,
    *,
    n: int,
    k: int,
    tails: Iterable[float],
    noise_norm: float = 0.0,
) -> "Axes":
    """Plot both of :func:`analysis.stability_bounds` against the size of the tails.

    For a sampled δ the lines are dashed, and the legend says that they are no guarantee.

    Args:
        delta: The restricted isometry constant δ of order 2k, below 1. A plain number is taken on your word as an upper
            bound.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        n: The length of the signals.
        k: The number of large entries in each.
        tails: The values of ε_x + ε_y to plot.
        noise_norm: The bound on ‖Ax − Ay‖₂.

    Returns:
        The axes.

    Example:
        >>> te.plots.plot_stability(0.5, n=8, k=2, tails=[0.0, 0.1]).get_ylabel()
        'distance'
    """
    tails = [float(tail) for tail in tails]
    bounds = [stability_bounds(delta, n=n, k=k, tails=t, noise_norm=noise_norm, allow_sampled=True) for t in tails]
    union, dominant, guaranteed = zip(*bounds)
    ax = _axes(ax, xlabel="norms of the two tails, added", ylabel="distance")
    style, kind = ("-", "bound") if all(guaranteed) else ("--", "estimate, not a guarantee,")
    ax.plot(tails, union, style, label=f"{kind} on the union of supports")
    ax.plot(tails, dominant, style, label=f"{kind} on the k-term parts")
    ax.legend(title=str(delta) if isinstance(delta, IsometryConstant) else f"δ = {delta:.4g}")
    return ax


def plot_signal(x: Tensor, ax: "Axes | None" = None, *, estimate: Tensor | None = None) -> "Axes":
    """Plot the nonzeros of a vector as stems, and those of an estimate as circles.

    Args:
        x: The true signal, a real vector.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        estimate: A real vector of the same length.

    Returns:
        The axes.

    Example:
        >>> te.plots.plot_signal(torch.tensor([0.0, 2.0]), estimate=torch.tensor([0.0, 1.9])).get_ylabel()
        'value'
    """
    ax = _axes(ax, xlabel="index", ylabel="value")
    truth = _array(x)
    ax.axhline(0, color="0.7", linewidth=0.5)
    ax.vlines(np.flatnonzero(truth), 0, truth[truth != 0], color="k", linewidth=1, label="truth")
    if estimate is not None:
        found = _array(estimate)
        ax.plot(np.flatnonzero(found), found[found != 0], "C3o", fillstyle="none", label="estimate")
        ax.legend()
    return ax
