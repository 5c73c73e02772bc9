"""Print the size, nonzeros, ENZ and efficiency of each layer in a checkpoint."""

import argparse
from pathlib import Path

from ..training._report import sparsity_report
from ._checkpoints import open_checkpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", type=Path, help="a torch or safetensors file, an index of shards, or a folder; no code is run"
    )


def run(arguments: argparse.Namespace) -> int:
    print(sparsity_report(open_checkpoint(arguments.checkpoint)))
    return 0
