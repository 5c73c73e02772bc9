"""Check what the caller knows of x beforehand: its groups, a shared support, and the columns that are always fitted."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core._inputs import Inputs


class Structure(NamedTuple):
    labels: Tensor | None = None  # the group of each penalized column, or None if no two entries share a scale
    joint: bool = False
    unpenalized: Tensor | None = None  # indices


def read_structure(inputs: Inputs, groups: Any, joint: Any, unpenalized: Any) -> Structure:
    if not isinstance(joint, bool | np.bool_):
        raise TypeError(f"joint must be True or False, got {joint!r}")
    n = inputs.A.shape[1] // inputs.column_parts
    device = inputs.b.device
    joint = bool(joint) and len(inputs.b) > 1
    free = column_mask(unpenalized, n)
    labels = group_labels(groups, n, inputs.x_shape)[~free]
    shared = joint or len(np.unique(labels)) < len(labels)
    free = free.repeat(inputs.column_parts)
    labels = labels.repeat(inputs.column_parts)
    return Structure(
        torch.from_numpy(labels).to(device) if shared else None,
        joint,
        torch.from_numpy(free.nonzero()[0]).to(device) if free.any() else None,
    )


def group_labels(groups: Any, n: int, x_shape: tuple[int, ...] = ()) -> np.ndarray:
    """The labels as integers from 0. Those of an image may come in its shape."""
    if groups is None:
        return np.arange(n)
    wanted = f"groups must hold one label for each of the {n} columns, as in [0, 0, 1, 2, 1]"
    try:
        labels = _as_array(groups)
    except ValueError:
        raise ValueError(f"{wanted}, got lists of different lengths") from None
    of_an_image = len(x_shape) > 2 and labels.shape == x_shape[-labels.ndim :] and math.prod(labels.shape) == n
    if labels.shape != (n,) and not of_an_image:
        raise ValueError(f"{wanted}, got shape {labels.shape}")
    for label in labels.flat if labels.dtype.kind not in "biuUS" else ():
        if not (isinstance(label, str) or (isinstance(label, numbers.Real) and float(label).is_integer())):
            raise ValueError(f"groups must hold integers or strings, got {label}: give a lone column its own label")
    return np.unique(labels.astype(str) if labels.dtype.kind == "O" else labels, return_inverse=True)[1].ravel()


def column_mask(unpenalized: Any, n: int) -> np.ndarray:
    """Which of n columns are named, by indices or by a boolean mask."""
    mask = np.zeros(n, bool)
    named = np.atleast_1d(_as_array([] if unpenalized is None else unpenalized))
    if named.dtype.kind == "b":
        if named.shape != (n,):
            raise ValueError(f"as a boolean mask, unpenalized must have shape ({n},), got {named.shape}")
        return named.copy()
    if named.size and (named.dtype.kind not in "iu" or named.ndim > 1):
        raise ValueError(f"unpenalized must be a list of column indices or a boolean mask, got {unpenalized!r}")
    if len(named) == n > 2 and np.isin(named, (0, 1)).all():
        raise ValueError(
            f"unpenalized holds {n} zeros and ones, which may be a mask or the indices 0 and 1:"
            " give a mask the dtype bool, or list each index once"
        )
    if len(outside := named[(named < -n) | (named >= n)]):
        raise ValueError(f"unpenalized names column {outside[0]}, but the columns are numbered from 0 to {n - 1}")
    mask[named.astype(int)] = True
    return mask


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().numpy()
    return np.asarray(list(values) if isinstance(values, set | frozenset) else values)
