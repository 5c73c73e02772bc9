"""Section 6.2, Table 1: anisotropic periodic differences at σ = 0.05, with λ searched against the clean image."""

import numpy as np
from common import panels, parser, save
from skimage import data, metrics, transform
from tqdm import tqdm

import torch_enz as te

args = parser(__doc__).parse_args()
side, budget = (16, 5) if args.quick else (128, 600)
sources = {"camera": data.camera(), "phantom": data.shepp_logan_phantom(), "horse": 1.0 * data.horse()}
# The paper fixes C = 1 for the entropy. It gives neither its ε nor log-sum's C, so those are searched too.
methods = {
    "TV": ("tv", [{}]),
    "log-sum": ("logsum", [{"scale": scale, "eps": eps} for scale in (0.1, 0.5) for eps in (0, 1e-4)]),
    "entropy": ("gradient", [{"scale": 1, "eps": eps} for eps in (0, 1e-5, 1e-4, 1e-3)]),
}


def psnr(clean, image):
    return metrics.peak_signal_noise_ratio(clean, image, data_range=1)


def search(clean, noisy, method, options):
    """A logarithmic grid over [1e-4, 1e2], refined twice around its best point."""
    setting = {"boundary": "periodic", "isotropic": False, "diagonals": False, "max_iter": budget, **options}
    exponents = np.arange(-4.0, 3)
    for spacing in (0.25, 0.06, None):
        results = {e: te.denoise(noisy, 0.05, method, lam=10**e, **setting) for e in exponents}
        best = max(results, key=lambda e, results=results: psnr(clean, results[e]))
        exponents = best + (spacing or 0) * np.arange(-2, 3)
    return results[best]


figure, axes = panels(3, 6, 1.9, 2.2)
lines = []
for panel_row, (name, source) in zip(axes, tqdm(sources.items())):
    clean = transform.resize(source, (side, side))
    noisy = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)
    images = {"noisy": noisy}
    for label, (method, grid) in methods.items():
        images[label] = max(
            (search(clean, noisy, method, o) for o in grid[: 1 if args.quick else None]),
            key=lambda x, c=clean: psnr(c, x),
        )
    images["denoise(noisy)"] = te.denoise(noisy)
    titles = [name]
    for label, image in images.items():
        score = f"{psnr(clean, image):.2f} / {metrics.structural_similarity(clean, image, data_range=1):.3f}"
        titles.append(f"{label}\n{score}")
        lines.append(f"{name:8} {label:15} {score}")
    for ax, title, image in zip(panel_row, titles, (clean, *images.values())):
        ax.imshow(image, "gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize=10)
        ax.axis("off")
print("PSNR / SSIM", *lines, sep="\n")
save(figure, args.output)
