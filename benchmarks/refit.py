"""Refit the constants of `denoise` and `restore` that the source calls fitted. It prints them, and changes no file."""

import warnings

import numpy as np
import torch
from common import run
from drawn_images import TASKS, draw_task, score
from noisy_crops import KINDS, noisy_crop

import torch_enz as te
from torch_enz.imaging._colours import turned
from torch_enz.imaging.noise import _texture
from torch_enz.imaging.noise._blocks import cut_blocks
from torch_enz.imaging.noise._brightness import fit_curve
from torch_enz.imaging.noise._model import CURVE_BLOCK, SPECTRUM_BLOCK
from torch_enz.imaging.noise._rings import Levels, ring_levels, rings
from torch_enz.imaging.noise._spectrum import in_principal_colours, noise_levels
from torch_enz.imaging.priors import _gradient
from torch_enz.imaging.restoration import _estimates

CAMERA_WEIGHT = 3  # such crops are a quarter of all, and should count as half
WORTH_A_CHANGE = 0.02  # dB


def planes(image):
    return torch.from_numpy(image).float().permute(2, 0, 1)[None]


def measured(seed):
    """What `denoise` sees of a crop, the true energies of scene and noise in some blocks' rings, and their sizes."""
    noisy, clean = (planes(50 * image) for image in noisy_crop(seed)[1:])
    known = torch.ones_like(noisy, dtype=torch.bool)
    blocks, noise = (cut_blocks(image, known, SPECTRUM_BLOCK) for image in (noisy, noisy - clean))
    unit = fit_curve(cut_blocks(noisy, known, CURVE_BLOCK)).variance(blocks.means).sqrt()[..., None]
    blocks, basis = in_principal_colours(blocks._replace(details=blocks.details / unit))
    members, levels, noise = rings(blocks).sum(0), ring_levels(blocks), turned(basis, noise.details / unit)
    some = torch.linspace(0, noise.shape[2] - 1, 64).long()
    scene, noise = (t[:, :, some].square() @ members.T / members.sum(1) for t in (blocks.details - noise, noise))
    return *_texture.signs_of_texture(blocks, levels), *levels, scene, noise, members.sum(1).view(1, 1, 1, -1)


def loss_in_decibels(crops, weights):
    """The error of a Wiener filter that believes the estimated levels, over that of the noisy crop."""
    *seen, scene, noise, sizes = crops
    biases = _texture.texture_bias(_texture.Signs(*seen[:-3]), weights)
    believed = (2 * noise_levels(Levels(*seen[-3:]), *biases)[0]).exp()[:, :, None]
    gain = (1 - believed / (scene + noise.mean(2, keepdim=True)).clamp_min(1e-9)).clamp_min(0)
    after = (1 - gain) ** 2 * scene + gain**2 * noise
    return 10 * ((after * sizes).sum((1, 2, 3)) / (noise * sizes).sum((1, 2, 3))).log10()


def texture(args):
    """A crop that comes out worse than it went in counts twice."""
    crops = {seed: measured(seed) for seed in range(4 if args.quick else 1400)}
    groups = [[seed for seed in crops if crops[seed][0].shape[1] == channels] for channels in (1, 3)]
    tables = [[torch.cat(column) for column in zip(*map(crops.get, seeds))] for seeds in groups if seeds]
    importance = torch.tensor([CAMERA_WEIGHT if KINDS[seed % 4] == "camera" else 1 for g in groups for seed in g])
    start, steps = torch.tensor(_texture.WEIGHTS), 2 if args.quick else 250
    factors = torch.ones_like(start, requires_grad=True)  # the weights differ too much in size for one learning rate
    optimizer = torch.optim.Adam([factors], 0.03)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for step in range(steps):
        optimizer.zero_grad()
        weights = start * factors
        losses = torch.cat([loss_in_decibels(table, weights) for table in tables])
        (importance * (losses + losses.relu())).mean().backward()
        optimizer.step()
        schedule.step()
        if step in (0, steps - 1):
            print(f"{losses.detach().mean():.2f} dB, WEIGHTS =", tuple(np.round(weights.tolist(), 2).tolist()))


def coordinate_search(module, names, quality, args):
    """Scale each field of the module's named tuples by 1.25 or 0.8, for as long as that is worth a change."""
    best = quality()
    print(f"{best:.2f} dB as it is")
    for name in names[: 1 if args.quick else None]:
        for field in getattr(module, name)._fields[: 1 if args.quick else None]:
            for factor in (1.25, 0.8):
                while value := getattr(before := getattr(module, name), field):
                    setattr(
                        module,
                        name,
                        before._replace(**{field: round(value * factor, 4 if isinstance(value, float) else None)}),
                    )
                    if (reached := quality()) < best + WORTH_A_CHANGE:
                        setattr(module, name, before)
                        break
                    best = reached
        print(f"{best:.2f} dB, {name} = {getattr(module, name)}", flush=True)


def gradient(args):
    """On white noise of a given level."""
    crops = [noisy_crop(4 * seed)[1:] for seed in range(1 if args.quick else 100)]
    rules = {
        "gradient": ["ENTROPY_STRENGTH", "ENTROPY_SCALE", "ROOT_EPS"],
        "logsum": ["LOGSUM_STRENGTH", "LOGSUM_SCALE"],
        "tv": ["TV_STRENGTH"],
    }
    for method, names in rules.items():

        def quality(method=method):
            errors = [te.denoise(noisy, np.std(noisy - clean), method, -1) - clean for noisy, clean in crops]
            return np.mean([-10 * np.log10(np.mean(error**2)) for error in errors])

        coordinate_search(_gradient, names, quality, args)


def restore(args):
    """On the tuning half of the drawn tasks. It takes about an hour."""
    tasks = [draw_task("tuning", index, args.quick) for index in range(1 if args.quick else TASKS["tuning"])]
    searches = {"gradient": ["TEXTURED", "TEXTURED_SHAPE", "FLAT", "FLAT_SHAPE"], "nonlocal": ["NONLOCAL"]}
    for method, names in searches.items():

        def quality(method=method):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", te.RecoveryWarning)
                return np.mean(
                    [score(t, te.restore(t.A, t.y, None, method, shape=t.clean.shape, real=True)) for t in tasks]
                )

        coordinate_search(_estimates, names, quality, args)


if __name__ == "__main__":
    run(__doc__, {"texture": texture, "gradient": gradient, "restore": restore})
