"""Store a ``state_dict`` without its zeros.

A sparse tensor becomes its nonzero values and their positions in the Elias–Fano code: for k positions among n, the
lowest l = ⌊log₂(n / k)⌋ bits of each are stored as they are, and the rest as steps in unary. That takes at most
k·(3 + l) bits. Elias, "Efficient storage and retrieval by content and address of static files", 1974.

Multiplying by a mask leaves half of the zeros as −0. They count as zeros, and their signs take one bit each.
"""

import json
import math
import zlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

HEADER = "torch_enz.packed"  # the key of a tensor that holds JSON as bytes
_VERSION = 2
_PARTS = ("dense", "values", "positions", "signs")
_OVERHEAD = 256  # bytes that a file spends on each further tensor, and the header on a shape
_SIGN = 0x80  # in the last byte of a real floating-point number


def pack(state_dict: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Turn a ``state_dict`` into a smaller dict of plain tensors, for ``torch.save`` or safetensors.

    A tensor with k nonzeros among n entries keeps those k values and about 2 + log₂(n / k) bits for each position. At
    90% zeros that is 0.12 of its size in float32, and 0.13 in half precision. If some of the zeros are −0, each zero
    takes one more bit. A tensor that would not shrink stays as it is, and tied tensors are stored once.

    Args:
        state_dict: Names and dense tensors of any dtype, on any device. It is not changed. It may load each
            tensor when it is asked for.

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
    packed: dict[str, Tensor] = {}
    entries: dict[str, dict[str, Any]] = {}
    first_names: dict[object, str] = {}
    for name, tensor in state_dict.items():
        _check_plain(name, tensor)
        values = tensor.detach().cpu().resolve_conj().resolve_neg().clone(memory_format=torch.contiguous_format)
        checksum = _checksum(values)
        # An address would not tell ties: a mapping that loads on demand frees its memory, or fills it anew.
        place = StorageWeakRef(tensor.untyped_storage()), tensor.storage_offset(), tensor.stride(), checksum
        if (first := first_names.setdefault(place, name)) != name:
            entries[name] = {"same_as": first}
            continue
        parts = _smallest_form(values)
        entries[name] = {"checksum": checksum} | ({} if "dense" in parts else {"shape": list(tensor.shape)})
        packed |= {f"{name}:{part}": own for part, own in parts.items()}
    header = {"format_version": _VERSION, "tensors": entries, "metadata": getattr(state_dict, "_metadata", None)}
    text = json.dumps({**header, "checksum": _header_checksum(header)}).encode()
    return {HEADER: torch.frombuffer(bytearray(text), dtype=torch.uint8).clone(), **packed}


def unpack(packed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Restore the ``state_dict`` that :func:`pack` was given.

    Args:
        packed: What :func:`pack` returned, or the same read back from a file.

    Returns:
        The names in their first order, with dense CPU tensors. Tensors that were tied are tied again. Any entries that
        were added to ``packed`` follow, as they are.

    Raises:
        ValueError: If ``packed`` did not come from :func:`pack`, or is damaged, as a checksum of each tensor shows.

    Example:
        >>> model = torch.nn.Linear(3, 2)
        >>> model.load_state_dict(te.unpack(te.pack(model.state_dict())))
        <All keys matched successfully>
    """
    lazy = Unpacked(packed)
    state = OrderedDict[str, Tensor]()
    for name, entry in lazy.header["tensors"].items():
        state[name] = state[entry["same_as"]] if "same_as" in entry else lazy[name]
    state.update((name, lazy[name]) for name in lazy.added)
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
        self.packed = packed
        self.header = _read_header(packed[HEADER])
        self.entries = {name: entry for name, entry in self.header["tensors"].items() if "same_as" not in entry}
        own = {HEADER, *(f"{name}:{part}" for name in self.entries for part in _PARTS)}
        self.added = [key for key in packed if key not in own]
        for key in self.added:
            if key in self.header["tensors"] or str(key).endswith(tuple(f":{part}" for part in _PARTS)):
                raise ValueError(
                    f"{key!r} does not belong with the other packed tensors, or repeats one of their names: pack all"
                    " the tensors in one call, or unpack each result by itself"
                )

    def __iter__(self) -> Iterator[str]:
        return iter([*self.entries, *self.added])

    def __len__(self) -> int:
        return len(self.entries) + len(self.added)

    def __getitem__(self, name: str) -> Tensor:
        if (entry := self.entries.get(name)) is None:
            return self.packed[name]
        tensor = self._decoded(name, entry["shape"]) if "shape" in entry else self._part(name, "dense").clone()
        if tensor is None or ("checksum" in entry and _checksum(tensor) != entry["checksum"]):  # format 1 has none
            raise ValueError(f"{name} is not as it was packed: the file is damaged, or its tensors were converted")
        return tensor

    def _decoded(self, name: str, shape: list[int]) -> Tensor | None:
        """None if the parts do not fit together."""
        values = self._part(name, "values")
        code = self._part(name, "positions")
        signs = self._part(name, "signs") if f"{name}:signs" in self.packed else code[:0]
        length = math.prod(shape)
        are_bytes = code.dtype == signs.dtype == torch.uint8 and code.ndim == signs.ndim == values.ndim == 1
        if not are_bytes or (positions := _decode(code.numpy(), len(values), length)) is None:
            return None
        tensor = values.new_zeros(length * values.itemsize, dtype=torch.uint8).view(values.dtype).view(shape)
        rows = _byte_rows(tensor)
        if len(signs):
            is_zero = np.ones(length, bool)
            is_zero[positions] = False
            rows[:, -1][is_zero] = _SIGN * np.unpackbits(signs.numpy(), count=length - len(values))
        rows[positions] = _byte_rows(values)
        return tensor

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


def _smallest_form(tensor: Tensor) -> dict[str, Tensor]:
    """The parts that store it in the fewest bytes. Zeros are told by their bits, so NaN comes back as it was."""
    rows = _byte_rows(tensor)
    has_bits = np.asarray(rows.any(1))
    forms = [(has_bits, rows[:0, 0])]
    if tensor.is_floating_point():
        nonzero = rows[:, :-1].any(1) | (rows[:, -1] % _SIGN > 0)
        forms.append((nonzero, np.packbits(has_bits[~nonzero])))

    def size(form: tuple[np.ndarray, np.ndarray]) -> int:
        count = int(np.count_nonzero(form[0]))
        return count * tensor.itemsize + math.ceil(_code_bits(count, len(rows)) / 8) + len(form[1])

    stored, signs = min(forms, key=size)
    if size((stored, signs)) + _OVERHEAD >= tensor.nbytes:
        return {"dense": tensor}
    values = torch.empty(int(np.count_nonzero(stored)), dtype=tensor.dtype, device="cpu")
    _byte_rows(values)[:] = rows[stored]
    parts = {"values": values, "positions": torch.from_numpy(_encode(np.flatnonzero(stored), len(rows)))}
    return parts | ({"signs": torch.from_numpy(signs)} if len(signs) else {})


def _byte_rows(tensor: Tensor) -> np.ndarray:
    """The bytes of each entry, in the memory of a contiguous tensor."""
    if not tensor.numel():
        return np.zeros((0, tensor.itemsize), np.uint8)
    flat = tensor.detach().contiguous().as_strided((tensor.numel(),), (1,))
    return flat.view(torch.uint8).numpy().reshape(-1, tensor.itemsize)


def _checksum(tensor: Tensor) -> int:
    return zlib.crc32(_byte_rows(tensor).ravel().data, zlib.crc32(f"{tensor.dtype}{list(tensor.shape)}".encode()))


def _header_checksum(header: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(header).encode())


def _read_header(text: Tensor) -> dict[str, Any]:
    try:
        header = json.loads(_byte_rows(text.cpu()).tobytes())
        version = header["format_version"]
        checksum = header.pop("checksum", None)
        is_whole = checksum == _header_checksum(header) if checksum is not None else version != _VERSION
    except (ValueError, KeyError, TypeError, AttributeError):
        is_whole = False
    if not is_whole:
        raise ValueError(f"{HEADER!r} is not as it was packed: the file is damaged, or its tensors were converted")
    if version not in (1, _VERSION):
        raise ValueError(f"the tensors were packed in format {version}, which needs a later torch_enz: upgrade it")
    return header


def _low_bits(count: int, length: int) -> int:
    return max(length // max(count, 1), 1).bit_length() - 1


def _code_bits(count: int, length: int) -> int:
    low = _low_bits(count, length)
    return count * (low + 1) + (length >> low)


def _encode(positions: np.ndarray, length: int) -> np.ndarray:
    count = len(positions)
    low = _low_bits(len(positions), length)
    bits = np.zeros(_code_bits(count, length), np.uint8)
    for plane in range(low):
        bits[plane * count : (plane + 1) * count] = positions >> plane & 1
    bits[low * count + (positions >> low) + np.arange(count)] = 1
    return np.packbits(bits)


def _decode(code: np.ndarray, count: int, length: int) -> np.ndarray | None:
    """None if the code is not one of ``count`` rising positions below ``length``."""
    low = _low_bits(count, length)
    bits = np.unpackbits(code)
    positions = np.flatnonzero(bits[low * count :])
    if len(code) != math.ceil(_code_bits(count, length) / 8) or len(positions) != count:
        return None
    positions = positions - np.arange(count) << low
    for plane in range(low):
        positions |= bits[plane * count : (plane + 1) * count].astype(np.int64) << plane
    return positions if (np.diff(positions, append=length) > 0).all() else None
