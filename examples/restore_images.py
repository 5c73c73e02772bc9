"""Restore a shaken photograph, one with holes, and an undersampled MRI scan. No noise level is given."""

import argparse

import matplotlib.pyplot as plt
import torch
from skimage import data, transform

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", default="restore_images.png")
parser.add_argument("--side", type=int, default=200)
parser.add_argument("--method", default="gradient")
args = parser.parse_args()
torch.manual_seed(0)
side, ops = args.side, te.operators

# The blur reaches beyond the frame, as a real one does.
scene = torch.from_numpy(transform.resize(data.camera(), (side + 10, side + 10))).float()
kernel = torch.eye(9).roll(1, 0).add(torch.eye(9)).tril(0) / 17
photograph = scene[5:-5, 5:-5]
blurred = ops.Convolution(kernel, scene.shape)(scene)[5:-5, 5:-5] + 0.01 * torch.randn(side, side)
sharp = te.restore(ops.Convolution(kernel, blurred.shape), blurred, method=args.method)

cat = torch.from_numpy(transform.resize(data.chelsea()[:, 80:380], (side, side))).float()
seen = torch.rand(side, side) < 0.3
holed = (cat + 0.01 * torch.randn_like(cat)) * seen[..., None]
filled = te.restore(ops.Mask(seen), holed, method=args.method, channel_axis=-1)

phantom = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (side, side), 0, anti_aliasing=False)).float()
lines = (torch.rand(side) < 0.25) | (torch.fft.fftfreq(side).abs() < 0.04)
scanner = ops.SubsampledFourier(phantom.shape, lines.expand(side, side))
k_space = scanner(phantom) + 0.01 * torch.randn(scanner.shape[0], dtype=torch.complex64)
scan = te.restore(scanner, k_space, method=args.method).abs()

tasks = {
    "shaken": (photograph, blurred, sharp),
    "30% of the pixels": (cat, holed, filled),
    f"{lines.float().mean():.0%} of k-space": (phantom, scanner.adjoint(k_space).view(side, side).abs(), scan),
}
figure, axes = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
for column, (name, (clean, *images)) in zip(axes.T, tasks.items()):
    scores = [-10 * (image - clean).square().mean().log10() for image in images]
    print(f"{name}: {scores[0]:.1f} -> {scores[1]:.1f} dB")
    for ax, title, image, score in zip(column, (name, "restore"), images, scores):
        ax.imshow(image.clamp(0, 1).numpy(), "gray", vmin=0, vmax=1)
        ax.set(title=f"{title}: {score:.1f} dB", xticks=[], yticks=[])
figure.savefig(args.output, dpi=80)
