"""A mixture of experts on scikit-learn's digits, whose router is held at two counts.

Each digit uses a stated effective number of experts, and the batch as a whole uses nearly all of them.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("counts", nargs="*", type=float, default=[1.5, 3, 6], help="of the 8 experts")
parser.add_argument("--in-use", type=float, default=7.5, help="the least effective number over the batch")
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

torch.manual_seed(args.seed)
digits = load_digits()
pixels = torch.from_numpy(digits.data).float() / 16
labels = torch.from_numpy(digits.target)
training, test = torch.randperm(len(pixels)).split(1400)


class Mixture(nn.Module):
    def __init__(self):
        super().__init__()
        self.router = nn.Linear(64, 8)
        self.experts = nn.Linear(64, 8 * 10)

    def forward(self, x):
        gates = self.router(x).softmax(-1)
        return (gates[..., None] * self.experts(x).unflatten(-1, (8, 10))).sum(1), gates


def router_term(count, optimizer):
    each_digit = te.TargetPenalty(count, args.steps, alpha=1, optimizer=optimizer)
    whole_batch = te.TargetPenalty(args.in_use, args.steps, alpha=1, bound="lower", optimizer=optimizer)
    usage = te.Usage()
    return lambda gates: each_digit(gates) + whole_batch(usage(gates))


for count in [None, *args.counts]:
    model = Mixture()
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    term = router_term(count, optimizer) if count else lambda gates: 0
    for _ in range(args.steps):
        batch = training[torch.randint(len(training), (128,))]
        scores, gates = model(pixels[batch])
        optimizer.zero_grad()
        (nn.functional.cross_entropy(scores, labels[batch]) + term(gates)).backward()
        optimizer.step()
        schedule.step()
    scores, gates = model(pixels[test])
    accuracy = (scores.argmax(1) == labels[test]).float().mean()
    reached = f"ENZ {te.enz(gates, dim=-1).mean():.2f} for each test digit and {te.enz(gates.mean(0)):.2f} over all"
    print(f"target {count}: {reached}, accuracy {accuracy:.1%}")
