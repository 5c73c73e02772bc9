"""The values that a model's tensors had before they were changed. They lie in a temporary file, and take no memory."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import IO, Any

import torch
from torch import Tensor, nn


class Originals:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._offsets: dict[Tensor, int] = {}

    def replace(self, tensor: Tensor, values: Tensor) -> None:
        if tensor not in self._offsets:
            offset = self._file.seek(0, 2)
            self._file.write(_bytes_of(tensor.detach().cpu().contiguous()))
            self._offsets[tensor] = offset
        tensor.copy_(values)

    def restore(self) -> None:
        for tensor in self._offsets:
            tensor.copy_(self._read(tensor))

    @contextmanager
    def in_use(self, model: nn.Module) -> Iterator[None]:
        """Give each module its original values for as long as it runs."""
        present: dict[Tensor, Tensor] = {}

        def swap_in(tensors: list[Tensor], *_: Any) -> None:
            for tensor in (tensor for tensor in tensors if tensor not in present):
                present[tensor] = tensor.data
                tensor.data = self._read(tensor).to(tensor.device)

        def swap_out(tensors: list[Tensor], *_: Any) -> None:
            for tensor in (tensor for tensor in tensors if tensor in present):
                tensor.data = present.pop(tensor)

        with ExitStack() as hooks:
            hooks.callback(lambda: swap_out(list(present)))
            for module in model.modules():
                whole = isinstance(module, nn.MultiheadAttention)  # it uses its output layer without calling it
                if own := [t for t in chain(module.parameters(whole), module.buffers(whole)) if t in self._offsets]:
                    hooks.enter_context(module.register_forward_pre_hook(partial(swap_in, own), prepend=True))
                    hooks.enter_context(module.register_forward_hook(partial(swap_out, own)))
            yield

    def _read(self, tensor: Tensor) -> Tensor:
        values = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
        self._file.seek(self._offsets[tensor])
        self._file.readinto(_bytes_of(values))  # type: ignore[attr-defined]
        return values


@contextmanager
def undone_on_error() -> Iterator[Originals]:
    with tempfile.TemporaryFile() as file:
        originals = Originals(file)
        try:
            yield originals
        except BaseException:
            originals.restore()
            raise


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.view(-1).view(torch.uint8).numpy().data
