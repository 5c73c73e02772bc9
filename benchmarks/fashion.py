"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), read from its four files."""

import gzip
from pathlib import Path

import numpy as np
import torch


def add_arguments(parser):
    default = "/usr/share/datasets/fashion-mnist"
    parser.add_argument("--data", type=Path, default=default, help="the folder of Fashion-MNIST's four .gz files")


def load(args, split):
    """Standardised images and their labels, of the split ``"train"`` or ``"t10k"``."""

    def read(name, offset):
        content = gzip.decompress((args.data / f"{split}-{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=offset), device=args.device)

    return (read("images-idx3", 16).view(-1, 1, 28, 28) / 255 - 0.286) / 0.353, read("labels-idx1", 8).long()
