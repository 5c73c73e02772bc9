"""Every example runs, in its small form."""

import runpy
import socket
import subprocess
import sys
from pathlib import Path
from pydoc_data.topics import topics

import pytest

from tests.helpers import needs_fsdp_on_cpu, on_loopback

pyplot = pytest.importorskip("matplotlib.pyplot")
Image = pytest.importorskip("PIL.Image")
EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def run(name, *flags):
        script = EXAMPLES / f"{name}.py"
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, flags)])
        runpy.run_path(str(script), run_name="__main__")
        pyplot.close("all")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "command",
    [
        *(f"paper/{name} --quick" for name in ("image_decay", "level_sets", "simplex", "stability")),
        *(f"paper/{name} --quick" for name in ("success_rate", "denoising_table")),
        "spike_deconvolution",
        "fourier_imaging --side 32",
        "sparse_autoencoder --steps 5 --counts 8",
    ],
)
def test_draws_its_figure(run, tmp_path, command):
    run(*command.split())
    (figure,) = tmp_path.glob("*.png")
    assert Image.open(figure).convert("L").getextrema()[0] < 100


def test_mixture_of_experts_holds_its_count(run):
    reached = run("mixture_of_experts", 3, "--steps", 600).splitlines()[-1].split()[3]
    assert float(reached) == pytest.approx(3, rel=0.05)


def write_corpus(folder, encoding):
    """Real text that every Python has: chapters of the language reference, a paragraph to a document."""
    for topic in ("formatstrings", "specialnames", "typesseq"):
        (folder / topic).mkdir(parents=True)
        for i, paragraph in enumerate(topics[topic].split("\n\n")[:40]):
            (folder / topic / f"{i}.txt").write_text(f"{paragraph} café", encoding, errors="replace")
    return folder


def test_text_spectra(run, tmp_path):
    plain, marked, legacy = (write_corpus(tmp_path / name, name) for name in ("utf-8", "utf-16", "latin-1"))
    output = run("paper/text_spectra", "--quick", "--corpus", plain)
    assert "formatstrings: 40 documents" in output and output == run("paper/text_spectra", "--corpus", marked)
    with pytest.raises(SystemExit, match="--encoding"):
        run("paper/text_spectra", "--corpus", legacy)
    assert "Wrote" in run("paper/text_spectra", "--corpus", legacy, "--encoding", "latin-1")


def test_sparse_network(run):
    *_, total, accuracy = run("sparse_network", "--epochs", 25, "--sparsity", 0.9).splitlines()
    assert "90.00%" in total and float(accuracy.split()[-1].rstrip("%")) > 90


@needs_fsdp_on_cpu
def test_torchrun():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    command = [sys.executable, *launch, EXAMPLES / "distributed.py", "--fsdp", "--steps", "20"]
    assert "90.00%" in subprocess.check_output(command, text=True, timeout=200, env=on_loopback())
