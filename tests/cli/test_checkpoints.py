import json

import pytest
import torch

import torch_enz as te
from torch_enz.cli import main

safetensors = pytest.importorskip("safetensors.torch")


def tensors():
    torch.manual_seed(0)
    return {f"{i}.weight": torch.randn(4, 4).relu().bfloat16() for i in range(4)} | {"4.bias": torch.ones(4)}


def write_shards(folder, suffix="safetensors", encoding="utf-8"):
    places = {name: f"model-0000{1 + i // 3}-of-00002.{suffix}" for i, name in enumerate(tensors())}
    for file in set(places.values()):
        part = {name: tensor for name, tensor in tensors().items() if places[name] == file}
        (torch.save if suffix == "bin" else safetensors.save_file)(part, folder / file)
    torch.save({"state": torch.ones(2, 2)}, folder / "optimizer.pt")
    index = folder / f"model.{suffix}.index.json"
    index.write_text(json.dumps({"weight_map": places}), encoding)
    return index


def write_file(folder, extra=None):
    safetensors.save_file(tensors() | (extra or {}), folder / "model.safetensors")
    return folder / "model.safetensors"


@pytest.mark.parametrize("by_folder", [False, True])
@pytest.mark.parametrize("write", [write_file, write_shards, lambda folder: write_shards(folder, "bin", "utf-16")])
def test_every_form_gives_the_same_table(tmp_path, capsys, write, by_folder):
    path = write(tmp_path)
    assert main(["report", str(tmp_path if by_folder else path)]) == 0
    report = te.sparsity_report(tensors())
    assert capsys.readouterr().out == f"{report}\n"
    assert report.total.enz == pytest.approx(te.enz(torch.stack([*tensors().values()][:4])).item(), rel=1e-5)


def one_shard(folder):
    write_shards(folder)
    return folder / "model-00001-of-00002.safetensors"


def missing_shard(folder):
    one_shard(folder).unlink()
    return folder


def distributed(folder):
    (folder / "__0_0.distcp").touch()
    return folder


def truncated(folder):
    path = write_file(folder)
    path.write_bytes(path.read_bytes()[:-9])
    return path


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (one_shard, "only one shard"),
        (missing_shard, "missing: model-00001"),
        (distributed, "distributed checkpoint"),
        (truncated, "not a readable safetensors"),
        (lambda folder: write_file(folder, {"5.qweight": torch.ones(2, 2).int()}), "quantized"),
        (lambda folder: folder, "no checkpoint"),
    ],
)
def test_what_cannot_be_read_whole_is_refused(tmp_path, capsys, write, cause):
    assert main(["report", str(write(tmp_path))]) == 1
    output = capsys.readouterr()
    assert not output.out and cause in output.err and len(output.err.splitlines()) == 1
