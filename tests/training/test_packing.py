import io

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


def test_what_cannot_be_packed_or_unpacked_is_named():
    for state in (torch.nn.Linear(2, 2), {"a": {"b": torch.ones(2)}}, {"a": torch.eye(2).to_sparse()}):
        with pytest.raises(TypeError, match="pack takes"):
            te.pack(state)
    packed = te.pack({"w": torch.eye(50)})
    later = torch.tensor(list(b'{"format_version": 2}'), dtype=torch.uint8)
    for message, damaged in {
        "not the result of pack": {"w": torch.eye(50)},
        "lack w:values": {key: value for key, value in packed.items() if key != "w:values"},
        "damaged": {**packed, "w:values": packed["w:values"][1:]},
        "later torch_enz": {**packed, "torch_enz.packed": later},
    }.items():
        with pytest.raises(ValueError, match=message):
            te.unpack(damaged)
