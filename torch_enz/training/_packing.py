"""Store a ``state_dict`` without its zeros.

A sparse tensor becomes its nonzero values and their positions in the Elias–Fano code: for k positions among n, the
lowest l = ⌊log₂(n / k)⌋ bits of each are stored as they are, and the rest as steps in unary. That takes at most
k·(3 + l) bits. Elias, "Efficient storage and retrieval by content and address of static files", 1974.
"""

import json
import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

HEADER = "torch_enz.packed"  # the key of a tensor that holds JSON as bytes
_VERSION = 1


def pack(state_dict: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Turn a ``state_dict`` into a smaller dict of plain tensors, for ``torch.save`` or safetensors.

    A tensor with k nonzeros among n entries keeps those k values and about 2 + log₂(n / k) bits for each position. At
    90% zeros that is 0.12 of its size in float32, and 0.13 in half precision. A tensor that would not shrink stays
    as it is, and tied tensors are stored once.

    Args:
        state_dict: Names and dense tensors of any dtype, on any device. It is not changed.

    Returns:
        A flat dict of contiguous CPU tensors that share no memory. :func:`unpack` restores the original bit for bit.

    Raises:
        TypeError: If an entry is not a plain dense tensor.

    Example:
        >>> packed = te.pack({"weight": torch.eye(100)})
        >>> sum(tensor.nbytes for tensor in packed.values()) < 1000
        True
        >>> torch.equal(te.unpack(packed)["weight"], torch.eye(100))
        True
    """
    if not isinstance(state_dict, Mapping):
        raise TypeError(f"pack takes a state_dict, got {type(state_dict).__name__}: pass model.state_dict()")
    packed, entries, first_names = dict[str, Tensor](), dict[str, dict[str, Any]](), dict[object, str]()
    for name, tensor in state_dict.items():
        _check_plain(name, tensor)
        memory = (tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride(), tensor.is_conj())
        if (first := first_names.setdefault(memory, name)) != name:
            entries[name] = {"same_as": first}
            continue
        flat = tensor.detach().cpu().resolve_conj().resolve_neg().flatten().clone(memory_format=torch.contiguous_format)
        # By their bytes, so that −0 and NaN come back as they were.
        rows = (
            flat.view(torch.uint8).view(len(flat), flat.itemsize)
            if len(flat)
            else flat.new_zeros(0, 1, dtype=torch.uint8)
        )
        positions = rows.any(1).nonzero()[:, 0]
        if len(positions) * flat.itemsize + _code_bits(len(positions), len(flat)) / 8 + len(name) < flat.nbytes:
            entries[name] = {"shape": list(tensor.shape)}
            packed[f"{name}:values"] = _as_values(rows[positions], flat.dtype)
            packed[f"{name}:positions"] = torch.from_numpy(_encode(positions.numpy(), len(flat)))
        else:
            entries[name], packed[f"{name}:dense"] = {}, flat.view(tensor.shape)
    header = {"format_version": _VERSION, "tensors": entries, "metadata": getattr(state_dict, "_metadata", None)}
    return {HEADER: torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8, device="cpu"), **packed}


def unpack(packed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Restore the ``state_dict`` that :func:`pack` was given.

    Args:
        packed: What :func:`pack` returned, or the same read back from a file.

    Returns:
        The names in their first order, with dense CPU tensors. Tensors that were tied are tied again.

    Raises:
        ValueError: If ``packed`` did not come from :func:`pack`, or is damaged.

    Example:
        >>> model = torch.nn.Linear(3, 2)
        >>> model.load_state_dict(te.unpack(te.pack(model.state_dict())))
        <All keys matched successfully>
    """
    lazy, state = Unpacked(packed), OrderedDict[str, Tensor]()
    for name, entry in lazy.header["tensors"].items():
        state[name] = state[entry["same_as"]] if "same_as" in entry else lazy[name]
    if lazy.header["metadata"] is not None:  # each module's version, which load_state_dict reads
        state._metadata = lazy.header["metadata"]  # type: ignore[attr-defined]
    return state


class Unpacked(Mapping[str, Tensor]):
    """Restores a tensor when it is asked for. A tied one comes under its first name alone."""

    def __init__(self, packed: Mapping[str, Tensor]) -> None:
        if not isinstance(packed, Mapping) or HEADER not in packed:
            raise ValueError(
                f"this is not the result of pack: it has no key {HEADER!r}. Load a plain state_dict as it is"
            )
        self.packed, self.header = packed, json.loads(packed[HEADER].cpu().numpy().tobytes())
        if (version := self.header["format_version"]) != _VERSION:
            raise ValueError(f"the tensors were packed in format {version}, which needs a later torch_enz: upgrade it")
        self.entries = {name: entry for name, entry in self.header["tensors"].items() if "same_as" not in entry}

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, name: str) -> Tensor:
        if (shape := self.entries[name].get("shape")) is None:
            return self._part(name, "dense").clone()
        values, length = self._part(name, "values"), math.prod(shape)
        positions = _decode(self._part(name, "positions").numpy(), len(values), length)
        if positions is None:
            raise ValueError(f"the packed positions of {name} do not fit its {len(values)} values: the file is damaged")
        rows = values.new_zeros(length, values.itemsize, dtype=torch.uint8)
        if len(values):
            rows[torch.from_numpy(positions)] = values.view(torch.uint8).view(-1, values.itemsize)
        return _as_values(rows, values.dtype).view(shape)

    def _part(self, name: str, part: str) -> Tensor:
        if f"{name}:{part}" not in self.packed:
            raise ValueError(
                f"the packed tensors lack {name}:{part}, which their header lists: pass all that pack returned"
            )
        return self.packed[f"{name}:{part}"].cpu()


def _check_plain(name: Any, tensor: Any) -> None:
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    if not isinstance(name, str) or not plain or tensor.is_quantized or tensor.is_meta:
        raise TypeError(
            f"pack takes names and plain dense tensors, but {name!r} is a sparse, quantized, sharded or other object"
            f" ({type(tensor).__name__}): pass the model's own state_dict, and store that entry apart"
        )


def _as_values(rows: Tensor, dtype: torch.dtype) -> Tensor:
    return rows.view(-1).view(dtype) if len(rows) else rows.new_empty(0, dtype=dtype)


def _low_bits(count: int, length: int) -> int:
    return max(length // max(count, 1), 1).bit_length() - 1


def _code_bits(count: int, length: int) -> int:
    low = _low_bits(count, length)
    return count * (low + 1) + (length >> low)


def _encode(positions: np.ndarray, length: int) -> np.ndarray:
    count, low = len(positions), _low_bits(len(positions), length)
    bits = np.zeros(_code_bits(count, length), np.uint8)
    for plane in range(low):
        bits[plane * count : (plane + 1) * count] = positions >> plane & 1
    bits[low * count + (positions >> low) + np.arange(count)] = 1
    return np.packbits(bits)


def _decode(code: np.ndarray, count: int, length: int) -> np.ndarray | None:
    """None if the code is not one of ``count`` rising positions below ``length``."""
    low, bits = _low_bits(count, length), np.unpackbits(code)
    positions = np.flatnonzero(bits[low * count :])
    if len(code) != math.ceil(_code_bits(count, length) / 8) or len(positions) != count:
        return None
    positions = positions - np.arange(count) << low
    for plane in range(low):
        positions |= bits[plane * count : (plane + 1) * count].astype(np.int64) << plane
    return positions if (np.diff(positions, append=length) > 0).all() else None
