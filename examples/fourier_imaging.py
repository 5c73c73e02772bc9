"""Rebuild a photograph from some of its Fourier coefficients, as a compressible sum of wavelets."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pywt
import torch
from skimage import data, metrics, transform

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", default="fourier_imaging.png")
parser.add_argument("--side", type=int, default=256, help="of the image, a power of 2 from 32 up")
args = parser.parse_args()

side, rng = args.side, np.random.default_rng(0)
image = transform.resize(data.camera(), (side, side))
frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(side), np.fft.fftfreq(side)))
mask = rng.random((side, side)) < 0.12 + np.exp(-frequency / 0.09) * 1.5  # the low frequencies hold the most
fourier = te.operators.SubsampledFourier((side, side), mask)
b = fourier(torch.from_numpy(image).flatten())

basis = {"wavelet": "sym4", "mode": "periodization"}
layout = pywt.ravel_coeffs(pywt.wavedec2(image, **basis))[1:]


def analyse(pixels):
    return pywt.ravel_coeffs(pywt.wavedec2(pixels.reshape(side, side), **basis))[0]


def synthesise(coefficients):
    return pywt.waverec2(pywt.unravel_coeffs(np.asarray(coefficients), *layout, "wavedec2"), **basis)


A = te.operators.compose(fourier, te.operators.as_operator((synthesise, analyse), (side**2, side**2)))
result = te.recover(A, b, real=True)
images = {
    "original": image,
    "zero-filled": fourier.adjoint(b).real.view(side, side).numpy(),
    "recover": synthesise(result.x),
}
print(f"{result.reason}: {result.kind}, of order {result.alpha:.2f}")

figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
axes[0].imshow(np.fft.fftshift(mask), "gray")
axes[0].set_title(f"{mask.mean():.0%} of the spectrum")
for ax, (name, estimate) in zip(axes[1:], images.items()):
    ax.imshow(estimate, "gray", vmin=0, vmax=1)
    if name != "original":
        name += f": {metrics.peak_signal_noise_ratio(image, estimate, data_range=1):.1f} dB"
        print(name)
    ax.set_title(name)
plt.setp(axes, xticks=[], yticks=[])
figure.savefig(args.output, dpi=90)
