"""A penalty on activations: a small sparse autoencoder on scikit-learn's digits, with the entropies beside L1."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", default="sparse_autoencoder.png")
parser.add_argument("--steps", type=int, default=1500)
args = parser.parse_args()

torch.manual_seed(0)
pixels = torch.from_numpy(load_digits().data).float() / 16
training, test = (pixels - pixels.mean(0))[torch.randperm(len(pixels))].split(1400)


def train(penalty, strength):
    """The mean number of active units, and the share of variance left unexplained, on the test digits."""
    torch.manual_seed(0)
    encode, atoms = nn.Sequential(nn.Linear(64, 128), nn.ReLU()), nn.Parameter(torch.randn(128, 64) / 8)

    def decode(codes):  # unit atoms, or the codes could dodge a penalty by shrinking
        return codes @ nn.functional.normalize(atoms, dim=1)

    optimizer = torch.optim.Adam([atoms, *encode.parameters()], 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for _ in range(args.steps):
        batch = training[torch.randint(len(training), (128,))]
        codes = encode(batch)
        optimizer.zero_grad()
        ((decode(codes) - batch).square().sum(1).mean() + strength * penalty(codes)).backward()
        optimizer.step()
        schedule.step()
    codes = encode(test).detach()
    return te.enz(codes, 0, dim=1).mean().item(), ((decode(codes) - test).square().sum() / test.square().sum()).item()


figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
for name, penalty, strengths in (
    ("L1", te.L1Penalty(dim=1), (0.1, 0.2, 0.4, 0.8)),
    ("ENZ", te.ENZPenalty(dim=1), (0.01, 0.03, 0.08, 0.2)),
    ("unnormalized entropy", te.UnnormalizedEntropyPenalty(2.0, dim=1), (0.05, 0.1, 0.2, 0.5)),
):
    points = [train(penalty, strength) for strength in strengths]
    print(f"{name}:", ", ".join(f"{active:.1f} active, {error:.1%} unexplained" for active, error in points))
    ax.plot(*zip(*points), "o-", label=name)
ax.set(xlabel="active units of 128", ylabel="unexplained variance")
ax.legend()
figure.savefig(args.output, dpi=90)
