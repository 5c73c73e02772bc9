"""The main calls on the CPU beside another device: their time, and whether they agree."""

from functools import partial

import torch
import torchvision
from common import header, race, row, run
from skimage import data

import torch_enz as te


def calls(device, quick):
    torch.manual_seed(0)
    model, side = torchvision.models.resnet18().to(device), 32 if quick else 512
    A, b, _ = (t.float().to(device) for t in te.analysis.make_problem(k=12, noise=0.02, batch=2 if quick else 256))
    noisy = (torch.from_numpy(data.camera()[:side, :side]) / 255 + 0.05 * torch.randn(side, side)).to(device)
    blur, term = te.operators.Convolution(torch.ones(5, 5) / 25, noisy.shape), te.ModelPenalty(model)
    return {
        "ModelPenalty on ResNet-18": lambda: torch.autograd.grad(term(), model.fc.weight)[0],
        "recover, a batch": lambda: te.recover(A, b).x,
        "denoise, gradient": partial(te.denoise, noisy),
        "denoise, nonlocal": partial(te.denoise, noisy, method="nonlocal"),
        "restore": partial(te.restore, blur, blur(noisy) + 0.01 * torch.randn(side, side).to(device)),
    }


def beside_the_cpu(args):
    header("", "CPU, s", f"{args.device}, s", "times as fast", "relative difference")
    here, there = calls("cpu", args.quick), calls(args.device, args.quick)
    for name, own in here.items():
        seconds, expected = race({"here": own, "there": there[name]}, 1), own()
        difference = (there[name]().cpu() - expected).norm() / expected.norm()
        row(
            name,
            *(f"{s:.3f}" for s in seconds.values()),
            f"{seconds['here'] / seconds['there']:.1f}",
            f"{difference:.1e}",
        )


if __name__ == "__main__":
    run(__doc__, {"devices": beside_the_cpu})
