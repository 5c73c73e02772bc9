"""A mixture of experts on scikit-learn's digits, whose router is held at a stated effective number of experts."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("counts", nargs="*", type=float, default=[1.5, 3, 6], help="of the 8 experts")
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

torch.manual_seed(args.seed)
digits = load_digits()
pixels, labels = torch.from_numpy(digits.data).float() / 16, torch.from_numpy(digits.target)
training, test = torch.randperm(len(pixels)).split(1400)


class Mixture(nn.Module):
    def __init__(self):
        super().__init__()
        self.router, self.experts = nn.Linear(64, 8), nn.Linear(64, 8 * 10)

    def forward(self, x):
        gates = self.router(x).softmax(-1)
        return (gates[..., None] * self.experts(x).unflatten(-1, (8, 10))).sum(1), gates


for count in [None, *args.counts]:
    model = Mixture()
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    target = te.TargetPenalty(count, args.steps, alpha=1) if count else None
    for _ in range(args.steps):
        batch = training[torch.randint(len(training), (128,))]
        scores, gates = model(pixels[batch])
        optimizer.zero_grad()
        (nn.functional.cross_entropy(scores, labels[batch]) + (target(gates) if target else 0)).backward()
        optimizer.step()
        schedule.step()
        if target:
            target.step()
    scores, gates = model(pixels[test])
    reached, accuracy = te.enz(gates, dim=-1).mean(), (scores.argmax(1) == labels[test]).float().mean()
    print(f"target {count}: ENZ {reached:.2f} on the test digits, accuracy {accuracy:.1%}")
