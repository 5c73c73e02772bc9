"""Learn 20 measurements of an 8 × 8 patch of a photograph, by gradients through the solver that recovers it."""

import argparse

import numpy as np
import scipy.fft
import torch
from skimage import color, data
from sklearn.feature_extraction.image import extract_patches_2d

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60)
args = parser.parse_args()
torch.manual_seed(0)


def patches(images, count):
    cut = np.concatenate([extract_patches_2d(image, (8, 8), max_patches=count, random_state=0) for image in images])
    return torch.from_numpy(cut - cut.mean((1, 2), keepdims=True)).flatten(1)


training = patches([color.rgb2gray(data.astronaut()), color.rgb2gray(data.coffee())], 4000)
held_out = patches([data.camera() / 255, color.rgb2gray(data.chelsea())], 200)
cosines = torch.from_numpy(scipy.fft.idct(np.eye(8), axis=0, norm="ortho"))
basis = torch.kron(cosines.contiguous(), cosines.contiguous())


def relative_error(sensing, lam, x):
    sensing = sensing / sensing.norm(dim=1, keepdim=True)  # or it would only learn to drown the noise
    b = x @ sensing.T + 0.01 * torch.randn(len(x), len(sensing))
    solver = te.ReweightedShrinkage(te.LogSumPenalty(scale=1.0), lam, tol=1e-4, differentiable=True)
    return (solver(sensing @ basis, b).x @ basis.T - x).norm() / x.norm()


lowest = torch.hypot(torch.arange(8.0)[:, None], torch.arange(8.0)).flatten().argsort()[1:21]
fixed = {"the lowest frequencies": basis.T[lowest], "random": torch.randn(20, 64, dtype=torch.float64)}
for name, sensing in fixed.items():
    lam = min((0.003, 0.01, 0.03), key=lambda lam: relative_error(sensing, lam, training[::100]))
    print(f"fixed, {name}: relative error {relative_error(sensing, lam, held_out):.3f}")

optimizer = torch.optim.Adam([sensing.requires_grad_()], 0.15)  # from the random one
for _ in range(args.steps):
    optimizer.zero_grad()
    relative_error(sensing, lam, training[torch.randint(len(training), (64,))]).backward()
    optimizer.step()
print(f"learned: relative error {relative_error(sensing.detach(), lam, held_out):.3f}")
