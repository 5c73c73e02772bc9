"""Refit the constants of `denoise` and `restore` that the source marks. It prints them, and changes no file."""

import warnings
from functools import partial

import numpy as np
from common import header, row, run
from drawn_images import TASKS, draw_task, score
from noisy_crops import KINDS, noisy_crop

import torch_enz as te
from torch_enz.imaging.noise import _spectrum
from torch_enz.imaging.priors import _gradient
from torch_enz.imaging.restoration import _estimates

WORTH_A_CHANGE = 0.02  # dB


def coordinate_search(module, names, quality, args):
    """Scale each field of the module's named tuples by 1.25 or 0.8, for as long as that is worth a change."""
    first = best = quality()
    header("constants", "as they are, dB", "best, dB")
    for name in names[: 1 if args.quick else None]:
        for field in getattr(module, name)._fields[: 1 if args.quick else None]:
            for factor in (1.25, 0.8):
                while (value := getattr(before := getattr(module, name), field)) and value is not True:
                    setattr(
                        module,
                        name,
                        before._replace(**{field: round(value * factor, 4 if isinstance(value, float) else None)}),
                    )
                    if (reached := quality()) < best + WORTH_A_CHANGE:
                        setattr(module, name, before)
                        break
                    best = reached
        row(f"{name} = {getattr(module, name)}", f"{first:.2f}", f"{best:.2f}")


def mean_psnr(crops, denoise):
    return np.mean([-10 * np.log10(np.mean((denoise(noisy, clean) - clean) ** 2)) for noisy, clean in crops])


def texture(args):
    """On all kinds of noise, whose level is not given."""
    crops = [noisy_crop(seed)[1:] for seed in range(2 if args.quick else 500)]
    quality = partial(mean_psnr, crops, lambda noisy, _: te.denoise(noisy, channel_axis=-1))
    coordinate_search(_spectrum, ["WEIGHTS"], quality, args)


def gradient(args):
    """On white noise of a given level."""
    crops = [noisy_crop(len(KINDS) * seed)[1:] for seed in range(1 if args.quick else 100)]
    rules = {
        "gradient": ["ENTROPY_STRENGTH", "ENTROPY_SCALE", "ROOT_EPS"],
        "logsum": ["LOGSUM_STRENGTH", "LOGSUM_SCALE"],
        "tv": ["TV_STRENGTH"],
    }
    for method, names in rules.items():

        def denoise(noisy, clean, method=method):
            return te.denoise(noisy, np.std(noisy - clean), method, -1)

        coordinate_search(_gradient, names, partial(mean_psnr, crops, denoise), args)


def restore(args):
    """On the tuning half of the drawn tasks. It takes about an hour."""
    tasks = [draw_task("tuning", index, args.quick) for index in range(1 if args.quick else TASKS["tuning"])]
    searches = {"gradient": ["TEXTURED", "TEXTURED_SHAPE", "FLAT", "FLAT_SHAPE"], "nonlocal": ["NONLOCAL"]}
    for method, names in searches.items():

        def quality(method=method):
            return np.mean(
                [score(t, te.restore(t.A, t.y, None, method, shape=t.clean.shape, real=True)) for t in tasks]
            )

        coordinate_search(_estimates, names, quality, args)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # only the error counts here
    run(__doc__, {"texture": texture, "gradient": gradient, "restore": restore})
