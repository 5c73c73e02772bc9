import argparse
import io
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout

import pytest
import torch
from PIL import Image

import torch_enz as te
from torch_enz.cli import main


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    results = {line.split("  ")[0]: line.split()[-2] for line in capsys.readouterr().out.splitlines() if "  " in line}
    assert float(results["faces, entropy"]) < 0.9 * float(results["faces, group lasso"])
    assert float(results["recover"]) < 0.05 < float(results["FISTA, best lam"])
    assert float(results["photograph, recover"]) > float(results["photograph, L1 at best lam"]) + 1
    assert float(results["denoise, nonlocal"]) > float(results["denoise, tv"]) > 25
    assert Image.open(tmp_path / "demo.png").width > 1000


def test_report_of_a_nested_checkpoint(tmp_path, capsys):
    model = torch.nn.Linear(10, 4)
    optimizer, sparsifier = torch.optim.Adam(model.parameters()), te.Sparsifier(model, 0.75, 1)
    model(torch.ones(10)).sum().backward()
    optimizer.step()
    sparsifier.step()
    states = {"epoch": 3, "nets": [model.state_dict()], "adam": optimizer.state_dict(), "s": sparsifier.state_dict()}
    torch.save(states, tmp_path / "run.pt")
    assert main(["report", str(tmp_path / "run.pt")]) == 0
    rows = [line.split()[:4] for line in capsys.readouterr().out.splitlines()[1:]]
    assert rows == [["nets.0.weight", "40", "10", "75.00%"], ["total", "40", "10", "75.00%"]]


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: torch.save(argparse.Namespace(), path), "needs code to load"),
        (lambda path: torch.save({"epoch": 1}, path), "no weights"),
        (lambda path: path.write_text("hello"), "not a readable"),
        (lambda path: None, "No such file"),
    ],
)
def test_report_refuses_in_one_line(tmp_path, capsys, write, cause):
    write(tmp_path / "run.pt")
    assert main(["report", str(tmp_path / "run.pt")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_missing_extra_is_one_line(tmp_path, capsys, monkeypatch):
    Image.new("L", (4, 4)).save(tmp_path / "in.png")
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    assert main(["denoise", str(tmp_path / "in.png"), "-o", str(tmp_path / "out.png")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert 'pip install ".[images]"' in line


def test_import_loads_nothing_heavy():
    code = "import sys, torch_enz; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded and not loaded & {"scipy", "skimage", "sklearn", "matplotlib", "PIL", "pywt", "deepinv"}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no control characters in a name")
def test_any_name_is_printed_as_one_harmless_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "样\x1b[2J\n.png"
    Image.new("L", (8, 8)).save(name)
    torch.save({f"{name}.weight": torch.ones(2, 2)}, "model.pt")
    commands = {("denoise", name, "-o", "out.png"): 0, ("denoise", name, "-o", name): 1, ("report", "model.pt"): 0}
    for command, status in commands.items():
        console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
        with redirect_stdout(console), redirect_stderr(console):
            assert main(command) == status
        assert rb"\u6837\x1b[2J\n.png" in console.buffer.getvalue() and b"\x1b" not in console.buffer.getvalue()
