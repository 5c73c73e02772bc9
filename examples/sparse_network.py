"""Train a sparse classifier: on scikit-learn's digits, or on Fashion-MNIST."""

import argparse
import gzip
from pathlib import Path

import torch
from torch import nn

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--fashion", action="store_true", help="use torchvision's Fashion-MNIST, kept in ./data")
parser.add_argument("--files", type=Path, help="with --fashion: a folder with its four .gz files, to skip the download")
parser.add_argument("--sparsity", type=float, help="default: 0.95 for digits, 0.99 for Fashion-MNIST")
parser.add_argument("--epochs", type=int, help="default: 80 for digits, 17 for Fashion-MNIST")
args = parser.parse_args()


def digits():
    from sklearn.datasets import load_digits

    images, labels = (torch.from_numpy(array) for array in load_digits(return_X_y=True))
    return [(images[part].float() / 8 - 0.6, labels[part]) for part in torch.randperm(len(images)).split(1400)]


def fashion():
    from torchvision.datasets import FashionMNIST

    if args.files:  # unpacked here, since torchvision rejects archives that have been compressed anew
        raw = Path("data/FashionMNIST/raw")
        raw.mkdir(parents=True, exist_ok=True)
        for archive in args.files.glob("*.gz"):
            (raw / archive.stem).write_bytes(gzip.decompress(archive.read_bytes()))
    splits = [FashionMNIST("data", train, download=not args.files) for train in (True, False)]
    return [((split.data.flatten(1) / 255 - 0.286) / 0.353, split.targets) for split in splits]


torch.manual_seed(0)
load, sparsity, epochs = (fashion, 0.99, 17) if args.fashion else (digits, 0.95, 80)
sparsity, epochs = sparsity if args.sparsity is None else args.sparsity, args.epochs or epochs
training, (test_images, test_labels) = load()
loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*training), batch_size=128, shuffle=True)
model = nn.Sequential(
    nn.Linear(test_images.shape[1], 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)
)
optimizer = torch.optim.Adam(model.parameters(), 3e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))

te.Sparsifier(model, sparsity, steps=epochs * len(loader), optimizer=optimizer)  # added
for _ in range(epochs):
    for images, labels in loader:
        loss = nn.functional.cross_entropy(model(images), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

print(te.sparsity_report(model))
print(f"test accuracy {(model(test_images).argmax(1) == test_labels).float().mean():.2%}")
