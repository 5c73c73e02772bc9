"""Print the size, nonzeros, ENZ and efficiency of each layer in a checkpoint."""

import argparse
import pickle
import re
import warnings
from pathlib import Path

import torch

from ..training._report import sparsity_report
from ._errors import first_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, help="a file from torch.save; no code in it is run")


def run(arguments: argparse.Namespace) -> int:
    path = arguments.checkpoint
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged file can fail in any way
            refused = re.search(r"GLOBAL (\S+)", str(error))
            if refused:
                raise ValueError(f"{path}: holds a {refused[1]}, which needs code to load: save a state_dict") from None
            cause = "" if isinstance(error, pickle.UnpicklingError) else f" ({first_line(error)})"
            raise ValueError(f"{path}: not a readable PyTorch checkpoint{cause}") from None
    print(sparsity_report(checkpoint))
    return 0
