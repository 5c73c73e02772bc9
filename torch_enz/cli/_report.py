"""Print the size, nonzeros, ENZ and efficiency of each layer in a checkpoint."""

import argparse
import json
import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from .._utils._extras import require
from ..training._report import sparsity_report
from ..training.layers._shards import is_distributed
from ._console import first_line, say

# One of several files: Hugging Face's shards, torch.distributed.checkpoint's, DeepSpeed's and Megatron's.
_ONE_SHARD = re.compile(r"-\d+-of-0*([2-9]|[1-9]\d+)\.|\.distcp$|^\.metadata$|(mp|pp)_rank_\d")
_TRAINER_FILES = re.compile(r"optimizer|scheduler|scaler|rng_state|random_states|training_args")
_PREFERENCE = (
    ("*.safetensors.index.json",),
    ("*.safetensors",),
    ("*.index.json",),
    ("*.bin", "*.pt", "*.pth", "*.ckpt"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", type=Path, help="a torch or safetensors file, an index of shards, or a folder; no code is run"
    )


def run(arguments: argparse.Namespace) -> int:
    say(*str(sparsity_report(open_checkpoint(arguments.checkpoint))).splitlines())
    return 0


def open_checkpoint(path: Path) -> Any:
    if path.is_dir():
        path = _weights_file(path)
    if path.suffix == ".json":
        return _Shards(path)
    if _ONE_SHARD.search(path.name):
        raise ValueError(f"{path}: only one shard of a checkpoint: give its index, or merge the shards into one file")
    return _open_file(path)


def _weights_file(folder: Path) -> Path:
    if any(folder.glob("*.distcp")):
        raise ValueError(f"{folder}: a distributed checkpoint: merge it with torch.distributed.checkpoint.format_utils")
    for patterns in _PREFERENCE:
        found = sorted(path for glob in patterns for path in folder.glob(glob) if not _TRAINER_FILES.match(path.name))
        if len(found) > 1:
            raise ValueError(f"{folder}: holds {found[0].name} and {found[1].name}, and no index: name one file")
        if found:
            return found[0]
    raise ValueError(f"{folder}: holds no checkpoint: name the file itself")


def _open_file(path: Path) -> Any:
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"  # its JSON header follows that header's length
    return _Safetensors(path) if is_safetensors or path.suffix == ".safetensors" else _load_torch(path)


def _load_torch(path: Path) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
        except Exception as error:  # a damaged file can fail in any way
            if re.search(r"DTensor|ShardedTensor", str(error)):
                raise _one_rank(path) from None
            if refused := re.search(r"GLOBAL (\S+)", str(error)):
                raise ValueError(f"{path}: holds a {refused[1]}, which needs code to load: save a state_dict") from None
            cause = "" if isinstance(error, pickle.UnpicklingError) else f" ({first_line(error)})"
            raise ValueError(f"{path}: not a readable PyTorch checkpoint{cause}") from None
    if any(is_distributed(leaf) for leaf in torch.utils._pytree.tree_leaves(checkpoint)):
        raise _one_rank(path)
    return checkpoint


def _one_rank(path: Path) -> ValueError:
    return ValueError(f"{path}: only one rank's shard of the weights: save the full state_dict")


class _LazyTensors(Mapping[str, Any]):
    """Reads a tensor when it is asked for."""

    names: Mapping[str, Any]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names


class _Safetensors(_LazyTensors):
    def __init__(self, path: Path) -> None:
        safetensors = require("safetensors", "safetensors")
        self._open = lambda: safetensors.safe_open(path, "pt")
        try:
            self.names = dict.fromkeys(self._open().keys())
        except safetensors.SafetensorError as error:
            raise ValueError(f"{path}: not a readable safetensors file ({first_line(error)})") from None

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(name)
        return self._open().get_tensor(name)  # opened anew, so that the pages read are let go with the tensor


class _Shards(_LazyTensors):
    def __init__(self, index: Path) -> None:
        try:
            files = {name: index.parent / file for name, file in json.loads(index.read_bytes())["weight_map"].items()}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{index}: not an index of shards, which is JSON with a weight_map") from None
        if missing := sorted({file.name for file in files.values() if not file.is_file()}):
            raise ValueError(f"{index}: these shards must be in its folder, and are missing: {', '.join(missing)}")
        self.names = dict(sorted(files.items(), key=lambda item: item[1]))
        self._open = lru_cache(1)(_open_file)

    def __getitem__(self, name: str) -> Any:
        shard = self._open(self.names[name])
        if name not in shard:
            raise ValueError(f"{self.names[name]}: lacks {name}, which the index places there")
        return shard[name]
