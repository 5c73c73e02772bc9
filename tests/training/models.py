"""Small networks and a training loop for the tests."""

import torch
from torch import nn

import torch_enz as te


def convolutional():
    layers = [
        nn.Conv2d(4, 8, 3),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.Conv2d(8, 12, 3),
        nn.Flatten(),
        nn.Linear(48, 5),
    ]
    return nn.Sequential(*layers), torch.randn(8, 4, 6, 6), torch.randint(5, (8,))


class Transformer(nn.Module):
    """With tied, frozen and unused weights."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(10, 8)
        self.frozen = nn.Linear(8, 8).requires_grad_(False)
        self.unused = nn.Linear(4, 4)
        self.block = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)
        self.head = nn.Linear(8, 10)
        self.head.weight = self.embedding.weight

    def forward(self, tokens):
        return self.head(self.block(self.frozen(self.embedding(tokens))).mean(1))


def transformer():
    return Transformer(), torch.randint(10, (8, 5)), torch.randint(10, (8,))


def weights(model):
    return [p for p in model.parameters() if p.ndim > 1 and p.requires_grad]


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


class Run:
    def __init__(self, make, sparsity=0.9, steps=30, device="cpu", **options):
        torch.manual_seed(0)
        self.model, self.inputs, self.labels = (part.to(device) for part in make())
        self.optimizer = torch.optim.SGD(self.model.parameters(), 0.02, momentum=0.9)
        self.sparsifier = te.Sparsifier(self.model, sparsity, steps, **options)

    def loss(self):
        return nn.functional.cross_entropy(self.model(self.inputs), self.labels) + self.sparsifier.penalty()

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.zero_grad()
            self.loss().backward()
            self.optimizer.step()
            self.sparsifier.step()
        return self
