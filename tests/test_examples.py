"""Every example runs, in its small form."""

import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import pytest
import torch

import torch_enz as te
from tests.helpers import needs_fsdp_on_cpu, on_loopback, slow_case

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
        run.variables = runpy.run_path(str(script), run_name="__main__")
        run.axes = [axes for number in pyplot.get_fignums() for axes in pyplot.figure(number).axes]
        pyplot.close("all")
        return capsys.readouterr().out

    return run


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


def drawn(run):
    """Whether one picture was saved, and each of its panels shows data."""
    (figure,) = Path().glob("*.png")
    return Image.open(figure).convert("L").getextrema()[0] < 100 and run.axes and all(map(shows_data, run.axes))


def shows_data(axes):
    lines = [line.get_xydata() for line in axes.lines]
    arrays = [np.ma.filled(image.get_array(), 0) for image in axes.images]
    arrays += [path.vertices for group in axes.collections for path in group.get_paths()]
    return any(np.isfinite(values).any() and np.nanmax(values) > np.nanmin(values) for values in lines + arrays)


def test_empty_axes_do_not_count_as_drawn(run):
    figure, (empty, blank, undefined, curve) = pyplot.subplots(4)
    blank.imshow(np.ones((3, 3)))
    undefined.plot([np.nan] * 2, [np.nan] * 2)
    curve.plot([0, 1])
    assert [shows_data(axes) for axes in (empty, blank, undefined, curve)] == [False, False, False, True]
    pyplot.close(figure)


def test_image_decay(run):
    fractions = [numbers(line)[-2:] for line in run("paper/image_decay", "--quick").splitlines()[:3]]
    assert drawn(run) and all(effective < 0.6 * nonzero for nonzero, effective in fractions)


def test_level_sets(run):
    run("paper/level_sets", "--quick")
    inside = run.variables["sets"]["ENZ ≤ 1.5"] < 0
    assert drawn(run) and inside[10, 10].all() and not inside[0, 0, 0]  # an axis, and a corner


def test_simplex(run):
    run("paper/simplex", "--quick")
    counts = run.variables["heat"].get_array()
    assert drawn(run) and counts.min() == pytest.approx(1) and 2.9 < counts.max() <= 3


def test_stability(run):
    run("paper/stability", "--quick")
    delta, tails, distances = map(run.variables.get, ("delta", "tails", "distances"))
    bounds = [te.analysis.stability_bounds(delta, n=15, k=2, tails=tail, noise_norm=0).union for tail in tails]
    assert drawn(run) and all(0 < distance <= bound for distance, bound in zip(distances, bounds))


def test_success_rate(run):
    rates = {line.split()[3]: numbers(line)[-1] for line in run("paper/success_rate", "--quick").splitlines()[:6]}
    assert drawn(run) and rates["recover"] == 1 > rates["ISTA"]


def test_compare_solvers(run):
    pursuit, _, own, entropy = (
        numbers(line)[-1] for line in run("compare_solvers", "--trials", 4, "--sizes", 4, 15).splitlines()
    )
    finals = [history[-1].objective for history in run.variables["histories"].values()]
    assert drawn(run) and 0.5 <= pursuit < min(own, entropy) and finals == pytest.approx([finals[0]] * 3)


def test_denoising_table(run):
    noisy, *methods = (numbers(line)[0] for line in run("paper/denoising_table", "--quick").splitlines()[1:6])
    assert drawn(run) and min(methods) > noisy + 2


def test_spike_deconvolution(run):
    assert numbers(run("spike_deconvolution"))[1] < 0.05 and drawn(run)


@pytest.mark.filterwarnings("ignore:TargetPenalty ended")
def test_sparse_autoencoder(run):
    lines = run("sparse_autoencoder", "--steps", 5, "--counts", 8).splitlines()
    assert drawn(run) and numbers(lines[-1])[0] == 8 and all(numbers(line)[1] < 90 for line in lines)


def test_restore_images(run):
    scores = [numbers(line)[-2:] for line in run("restore_images", "--side", 40).splitlines()]
    assert drawn(run) and len(scores) == 3 and all(after > before + 3 for before, after in scores)


@pytest.mark.parametrize(("steps", "ratio"), [(3, 0.97), slow_case(5, 0.95)])
def test_a_learned_sensing_matrix_beats_its_start(run, steps, ratio):
    *_, random, learned = numbers(run("learn_a_sensing_matrix", "--steps", steps))
    assert learned < ratio * random


@pytest.mark.slow
def test_mixture_of_experts_holds_its_counts(run):
    _, each_digit, over_all, _ = numbers(run("mixture_of_experts", 3, "--steps", 600).splitlines()[-1])
    assert each_digit == pytest.approx(3, rel=0.05) and over_all > 0.95 * 7.5


@pytest.mark.slow
def test_codebook_keeps_its_codes_in_use(run):
    plain, restarted, ours = (numbers(line)[-3:] for line in run("codebook", "--patiences", 3).splitlines())
    assert plain[0] < 64 and ours[0] > 0.9 * 96 and max(ours[2], restarted[2]) < plain[2]


@pytest.mark.slow
def test_embeddings_hold_their_rank(run, data_folder):
    flags = ("--data", data_folder, "--steps", 400, "--counts", 24, "--variances", 1, "--covariances", 1)
    plain, vicreg, ours = (numbers(line)[-2] for line in run("embeddings", *flags).splitlines())
    assert plain < 5 < vicreg and ours == pytest.approx(24, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:TargetPenalty ended")
def test_policy_gradient_pushes_the_count_up(run):
    pytest.importorskip("transformers")
    lines = run("policy_gradient", "--steps", 6, "--samples", 4, "--bonuses", 0, "--counts", 2000).splitlines()
    plain, ours = (numbers(line)[-3] for line in lines[::2])
    assert ours > 1.2 * plain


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


@pytest.mark.slow
def test_smaller_model(run):
    pytest.importorskip("torch_pruning")
    torch.manual_seed(0)
    before, after = (numbers(line.replace(",", "")) for line in run("smaller_model", "--batches", 4).splitlines())
    assert before[0] - after[0] == 6 * 1536 * (2 * 768 + 1) and after[1] < 2 * before[1]


def test_sparse_network(run):
    *_, total, accuracy = run("sparse_network", "--epochs", 25, "--sparsity", 0.9).splitlines()
    assert "90.00%" in total and float(accuracy.split()[-1].rstrip("%")) > 90


@needs_fsdp_on_cpu
@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "flags"), [(1, ["--fsdp"]), (2, ["--fsdp"]), (2, [])])
def test_torchrun(ranks, flags):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node {ranks} --master-addr 127.0.0.1 --master-port {port}".split()
    command = [sys.executable, *launch, EXAMPLES / "distributed.py", *flags, "--steps", "20"]
    assert "90.00%" in subprocess.check_output(command, text=True, timeout=200, env=on_loopback())
