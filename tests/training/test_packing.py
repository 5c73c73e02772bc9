import io
import json
import math
import zlib
from collections import UserDict

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_enz as te
from tests.training.models import Run, transformer
from torch_enz.cli import main

DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float8_e4m3fn, torch.complex64, torch.int8, torch.bool]


def as_bytes(tensor):
    return tensor.flatten().contiguous().view(torch.uint8).tolist() if tensor.numel() else []


@given(st.lists(st.integers(0, 40), max_size=3), st.sampled_from([0, 0.001, 0.1, 0.5, 1]), st.sampled_from(DTYPES))
def test_any_tensor_comes_back_bit_for_bit(shape, density, dtype):
    tensor = (
        (3 * torch.randn(shape)).where(torch.rand(shape) < density, 0).to(dtype).permute([*range(len(shape))][::-1])
    )
    back = te.unpack(te.pack({"a": tensor}))["a"]
    assert (back.dtype, back.shape) == (dtype, tensor.shape) and as_bytes(back) == as_bytes(tensor)


def test_negative_zero_and_nan_are_kept():
    tensor = torch.zeros(1000)
    tensor[[0, 500, 999]] = torch.tensor([-0.0, torch.nan, torch.inf])
    packed = te.pack({"a": tensor})
    assert len(packed["a:values"]) == 3 and as_bytes(te.unpack(packed)["a"]) == as_bytes(tensor)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_size_of_a_file_at_nine_zeros_in_ten(dtype):
    state, files = (
        {"w": torch.randn(1000, 1000).where(torch.rand(1000, 1000) < 0.1, 0).to(dtype)},
        (io.BytesIO(), io.BytesIO()),
    )
    for content, file in zip((te.pack(state), state), files):
        torch.save(content, file)
    assert files[0].tell() < 0.14 * files[1].tell()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", [".pt", ".safetensors"])
def test_a_model_with_tied_weights_goes_through_a_file_and_the_report(tmp_path, capsys, suffix):
    save, load, path = torch.save, torch.load, str(tmp_path / f"model{suffix}")
    if suffix == ".safetensors":
        library = pytest.importorskip("safetensors.torch")
        save, load = library.save_file, library.load_file
    state = Run(transformer).train(30).model.state_dict()
    save(te.pack(state), path)
    back = te.unpack(load(path))
    torch.testing.assert_close(back, state, rtol=0, atol=0)
    assert list(back) == list(state) and back["head.weight"] is back["embedding.weight"]
    assert back._metadata == state._metadata
    assert main(["report", path]) == 0 and capsys.readouterr().out.strip() == repr(te.sparsity_report(state)).strip()


def test_format_1_opens():
    """The stored format, written out. It must load in every later release."""
    header = (
        b'{"format_version": 1, "tensors": {"w": {"shape": [2, 4]}, "v": {"same_as": "w"}, "b": {}}, "metadata": null}'
    )
    packed = {
        "torch_enz.packed": torch.tensor(list(header), dtype=torch.uint8),
        "w:values": torch.tensor([1.0, 2.0]),
        "w:positions": torch.tensor([0b10011010], dtype=torch.uint8),  # 1 and 6: bit 0 of both, bit 1, then the rest
        "b:dense": torch.ones(2),
    }
    weight = torch.tensor([[0.0, 1, 0, 0], [0, 0, 2, 0]])
    torch.testing.assert_close(te.unpack(packed), {"w": weight, "v": weight, "b": torch.ones(2)})


def test_format_2_opens():
    """The stored format, written out. It must load in every later release."""
    weight = torch.tensor([[-0.0, 1, 0, 0], [-0.0, 0, 2, 0]])
    checksum = zlib.crc32(b"torch.float32[2, 4]" + weight.numpy().tobytes())
    header = {"format_version": 2, "tensors": {"w": {"checksum": checksum, "shape": [2, 4]}}, "metadata": None}
    text = json.dumps({**header, "checksum": zlib.crc32(json.dumps(header).encode())}).encode()
    packed = {
        "torch_enz.packed": torch.tensor(list(text), dtype=torch.uint8),
        "w:values": torch.tensor([1.0, 2.0]),
        "w:positions": torch.tensor([0b10011010], dtype=torch.uint8),
        "w:signs": torch.tensor([0b10010000], dtype=torch.uint8),
    }
    assert as_bytes(te.unpack(packed)["w"]) == as_bytes(weight)


@pytest.mark.parametrize(("dtype", "most"), [(torch.float32, 0.06), (torch.bfloat16, 0.1), (torch.float64, 0.04)])
def test_the_negative_zeros_that_a_mask_leaves_take_a_bit_each(dtype, most):
    tensor = torch.randn(300, 300).to(dtype) * (torch.rand(300, 300) < 0.02)
    packed = te.pack({"a": tensor})
    assert sum(part.nbytes for part in packed.values()) < most * tensor.nbytes
    assert as_bytes(te.unpack(packed)["a"]) == as_bytes(tensor)


@pytest.mark.parametrize("one_buffer", [False, True])
def test_tensors_that_are_loaded_on_demand_are_not_taken_for_tied(one_buffer):
    class OnDemand(UserDict):
        def __getitem__(self, name):
            return buffer.copy_(self.data[name]) if one_buffer else self.data[name].clone()

    buffer = torch.empty(30, 30)
    state = {str(i): torch.eye(30) * (i if one_buffer else i // 2) for i in range(40)}
    back = te.unpack(te.pack(OnDemand(state)))
    torch.testing.assert_close(back, state, rtol=0, atol=0)
    assert len({tensor.data_ptr() for tensor in back.values()}) == 40


def test_added_keys_come_back_and_a_second_pack_is_refused():
    packed = te.pack({"w": torch.eye(50)})
    assert list(back := te.unpack({**packed, "epoch": 3})) == ["w", "epoch"] and back["epoch"] == 3
    with pytest.raises(ValueError, match="'w:values' does not belong"):
        te.unpack(packed | te.pack({"v": torch.eye(50)}))


def test_any_flipped_bit_is_noticed():
    packed = te.pack({"w": torch.eye(20) * -1, "b": torch.ones(2)})
    assert "w:signs" in packed
    for key, tensor in packed.items():
        for place in range(tensor.nbytes - (key in ("w:signs", "w:positions"))):  # their last bytes are padded
            damaged = tensor.clone()
            damaged.view(torch.uint8)[place] ^= 1 << place % 8
            with pytest.raises(ValueError, match="damaged"):
                te.unpack({**packed, key: damaged})


@pytest.mark.parametrize("value", [torch.inf, torch.nan])
def test_the_report_of_a_weight_that_is_not_finite(value):
    report = te.sparsity_report({"a.weight": torch.tensor([[value, 0]]).half(), "b.weight": torch.eye(2)})
    assert (report.total.nonzeros, report.layers[1].enz) == (3, 2) and math.isnan(report.total.enz)


def test_what_cannot_be_packed_or_unpacked_is_named():
    for state in (torch.nn.Linear(2, 2), {"a": {"b": torch.ones(2)}}, {"a": torch.eye(2).to_sparse()}):
        with pytest.raises(TypeError, match="pack takes"):
            te.pack(state)
    packed = te.pack({"w": torch.eye(50)})
    later = torch.tensor(list(b'{"format_version": 3}'), dtype=torch.uint8)
    for message, damaged in {
        "not the result of pack": {"w": torch.eye(50)},
        "lack w:values": {key: value for key, value in packed.items() if key != "w:values"},
        "damaged": {**packed, "w:values": packed["w:values"][1:]},
        "later torch_enz": {**packed, "torch_enz.packed": later},
    }.items():
        with pytest.raises(ValueError, match=message):
            te.unpack(damaged)
