"""Recover a train of spikes from its noisy convolution with a Ricker wavelet, as in seismic imaging."""

import argparse

import matplotlib.pyplot as plt
import torch

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", default="spike_deconvolution.png")
args = parser.parse_args()

torch.manual_seed(0)
n, count = 500, 16
time = torch.arange(-20.0, 21) / 3
wavelet = (1 - time**2) * torch.exp(-(time**2) / 2)
spikes = torch.zeros(n)
spikes[torch.randperm(n)[:count]] = torch.randn(count).sign() * (0.2 + torch.rand(count))


def blur(x):  # the wavelet is symmetric, so this is its own adjoint
    return torch.nn.functional.conv1d(x[None], wavelet[None, None], padding="same")[0]


trace = blur(spikes) + 0.02 * torch.randn(n)
result = te.recover((blur, blur), trace)
print(f"{result.reason}: {result.x.count_nonzero()} spikes, error {(result.x - spikes).norm() / spikes.norm():.3f}")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 4), sharex=True, layout="constrained")
top.plot(trace, linewidth=1)
top.set_ylabel("measured")
te.plots.plot_signal(spikes, bottom, estimate=result.x)
figure.savefig(args.output, dpi=90)
