"""Learn embeddings of Fashion-MNIST with no labels and no negative pairs, and keep their directions from collapsing.

The loss pulls two views of an image together, which a constant would do best. The rival is the variance and the
covariance term of VICReg (Bardes, Ponce and LeCun, 2022). The score is the test accuracy of a linear probe.
"""

import argparse
import gzip
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.nn import functional

import torch_enz as te

WIDTH = 64
BATCH = 256


def load(folder, split):
    images, labels = (
        np.frombuffer(gzip.decompress((folder / f"{split}-{name}-ubyte.gz").read_bytes()), np.uint8, offset=offset)
        for name, offset in (("images-idx3", 16), ("labels-idx1", 8))
    )
    return torch.tensor(images).view(-1, 1, 28, 28) / 255, labels


def view(images):
    """A random crop, flip and brightness, and noise."""
    zoom, flip, brightness = torch.rand(3, len(images))
    transforms = torch.zeros(len(images), 2, 3)
    transforms[:, 1, 1] = 0.75 + 0.3 * zoom
    transforms[:, 0, 0] = transforms[:, 1, 1] * (flip - 0.5).sign()
    transforms[:, :, 2] = 0.3 * (torch.rand(len(images), 2) - 0.5)
    grid = functional.affine_grid(transforms, images.shape, align_corners=False)
    crops = functional.grid_sample(images, grid, align_corners=False)
    return crops * (0.6 + 0.8 * brightness.view(-1, 1, 1, 1)) + 0.3 * (torch.rand_like(crops) - 0.5)


def distance(embeddings):
    first, second = embeddings.chunk(2)
    return (first - second).square().sum(1).mean()


def no_term(optimizer):
    return lambda outputs: distance(functional.normalize(outputs))


def vicreg(variance, covariance):
    """The weights are relative to the distance. Those of the paper are 1 and 0.04."""

    def loss(outputs):
        total = distance(outputs) / WIDTH
        for half in outputs.chunk(2):
            covariances = half.T.cov()
            variances = covariances.diagonal()
            total = total + variance * (1 - (variances + 1e-4).sqrt()).relu().mean() / 2
            total = total + covariance * (covariances.square().sum() - variances.square().sum()) / WIDTH
        return total

    return lambda optimizer: loss


def effective_rank(count, steps):
    def make_loss(optimizer):
        spectrum = te.SingularValues()
        target = te.TargetPenalty(count, steps, alpha=1, optimizer=optimizer)

        def loss(outputs):
            embeddings = functional.normalize(outputs)  # a count ignores scale, so the distance must ignore it too
            return distance(embeddings) + target(spectrum(embeddings))

        return loss

    return make_loss


def train(images, make_loss, steps, seed):
    torch.manual_seed(seed)
    layers = [nn.Linear(784, 256), nn.BatchNorm1d(256), nn.ReLU(), nn.Linear(256, 256), nn.BatchNorm1d(256), nn.ReLU()]
    model = nn.Sequential(nn.Flatten(), *layers, nn.Linear(256, WIDTH))
    optimizer = torch.optim.Adam(model.parameters(), 3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    loss = make_loss(optimizer)
    for _ in range(steps):
        batch = images[torch.randint(len(images), (BATCH,))]
        optimizer.zero_grad()
        loss(model(view(batch.repeat(2, 1, 1, 1)))).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def score(model, training, test):
    """The effective rank on a batch of views, as in training, and the accuracy of a probe on 10,000 labels."""
    rank = te.effective_rank(functional.normalize(model(view(test[0][:BATCH].repeat(2, 1, 1, 1)))))
    probe = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    probe.fit(model(training[0][:10_000]), training[1][:10_000])
    return rank.item(), probe.score(model(test[0]), test[1])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default="/usr/share/datasets/fashion-mnist", help="the four .gz files' folder")
parser.add_argument("--counts", nargs="*", type=float, default=[48], help=f"of the {WIDTH} directions")
parser.add_argument("--variances", nargs="*", type=float, default=[1, 4], help="VICReg's weights to try")
parser.add_argument("--covariances", nargs="*", type=float, default=[0.04, 0.2, 1, 5], help="the same")
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--seeds", type=int, default=1)

if __name__ == "__main__":
    args = parser.parse_args()
    training, test = (load(args.data, split) for split in ("train", "t10k"))
    losses = {"no term": no_term}
    losses |= {f"VICReg {v:g}, {c:g}": vicreg(v, c) for v in args.variances for c in args.covariances}
    losses |= {f"TargetPenalty {count:g}": effective_rank(count, args.steps) for count in args.counts}
    for name, make_loss in losses.items():
        models = (train(training[0], make_loss, args.steps, seed) for seed in range(args.seeds))
        rank, accuracy = np.mean([score(model, training, test) for model in models], 0)
        print(f"{name}: effective rank {rank:.1f}, accuracy {accuracy:.1%}", flush=True)
