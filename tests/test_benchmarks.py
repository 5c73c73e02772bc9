"""Every benchmark runs to its end at a tiny size, and prints whole tables with figures that make sense."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = {
    path.stem: text for path in sorted(BENCHMARKS.glob("*.py")) if "__main__" in (text := path.read_text("utf-8"))
}
# What holds even at a tiny size: the part, the start of a row, a column, and the range of the figure there.
FACTS = {
    "activations": [
        ("tokens", "8 | TopK", "active: training, test", 8, 8),
        ("tokens", "8 | Ent", "unexplained, %", 60, 85),
    ],
    "calibration": [("minilm", "`calibrate`", "70%", 0.975, 0.995), ("minilm", "Wanda", "70%", 0.9, 0.96)],
    "compaction": [("size", "resnet18", "parameters", 0.25, 0.27), ("size", "resnet18", "largest difference", 0, 1e-4)],
    "denoising": [("camera", "noisy", "mean", 30, 32), ("camera", "gradient", "mean", 35, 40)],
    "devices": [
        ("devices", "recover", "relative difference", 0, 0),
        ("devices", "restore", "relative difference", 0, 0),
    ],
    "drawn": [("compare", "all", "problems", 10, 10), ("compare", "all", "ours / best baseline", 0.03, 0.5)],
    "penalties": [("logits", "torch.float32 | ours", "ours / this", 1, 1)],
    "proximal": [("accuracy", "Proximal |", "test accuracy at 99.5%", 5, 100)],
    "real": [("held-out", "ECG", "recover", 0.05, 0.15), ("held-out", "ECG", "SPGL1", 0.25, 0.5)],
    "recovery": [("dct", "recover", "error", 0.002, 0.01), ("trust", "pure noise", "fraction not trusted", 1, 1)],
    "refit": [("texture", "WEIGHTS", "best, dB", 30, 50), ("restore", "TEXTURED", "best, dB", 18, 30)],
    "restoration": [("drawn", "all", "Mean lead", -1, 1), ("photographs", "mean", "gradient", 20, 25)],
    "selection": [("held-out", "MNIST", "Proximal", 25, 55)],
    "solvers": [("choice", "all", "ours / recover", 0.5, 2), ("batches", "recover | 12", "largest", 0, 1e-6)],
    "structured": [("held-out", "4 groups", "`recover`", 0.08, 0.12), ("held-out", "4 groups", "Convex", 0.25, 0.5)],
    "tables": [("held-out", "Pupils", "`ENZRegressor`", 0.29, 0.32), ("held-out", "Pupils", "RidgeCV", 0.29, 0.32)],
    "training": [("lenet", "Sparsifier", "99.0%", 5, 100), ("cost", "L1 loop", "times the L1 loop", 1, 1)],
    "units": [("encoder", "none", "`calibrate`", 1, 1), ("encoder", "50%", "`calibrate`", 0.98, 0.999)],
}


def rows_of(part):
    """Each row of a part's tables, as its text and its cells by their columns' names."""
    rows, lines = [], [line for line in part.splitlines() if line.startswith("|")]
    for line, following in zip(lines, [*lines[1:], ""]):
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if following.startswith("|---"):
            names = cells
        elif not line.startswith("|---"):
            assert len(cells) == len(names) and re.search(r"\d", "".join(cells[1:])), line
            rows.append((line[2:], dict(zip(names, cells))))
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_runs_at_a_tiny_size(name, data_folder):
    pytest.importorskip("abess", reason="needs the benchmarks extra")
    flags = ["--data", data_folder] * ("fashion.add_arguments" in SCRIPTS[name])
    flags += ["--pairs", data_folder] * (name == "denoising")
    command = [sys.executable, BENCHMARKS / f"{name}.py", "--quick", "--threads", "1", *flags]
    finished = subprocess.run(command, capture_output=True, encoding="utf-8", cwd=data_folder, timeout=600)
    assert finished.returncode == 0, finished.stderr[-2000:]
    assert not re.search(r"\b(nan|inf)\b", finished.stdout)
    _, *pieces = re.split(r"^## (.*)\n", finished.stdout, flags=re.MULTILINE)
    assert all(re.search(r"\d", text) for text in pieces[1::2])
    tables = dict(zip(pieces[::2], map(rows_of, pieces[1::2])))
    for part, start, column, least, most in FACTS[name]:
        cell = next(cells for text, cells in tables[part] if text.startswith(start))[column]
        assert least <= float(re.match(r"[-+\d.e]+", cell)[0]) <= most, (part, start, column)


def test_the_manual_names_real_scripts_and_parts():
    manual = "".join(page.read_text("utf-8") for page in (BENCHMARKS.parent / "docs").glob("*.md"))
    commands = re.findall(r"`python benchmarks/(\w+)\.py((?: [a-z][\w-]*)*)", manual)
    assert {name for name, _ in commands} == set(SCRIPTS)
    assert [
        (name, part) for name, parts in commands for part in parts.split() if f'"{part}"' not in SCRIPTS[name]
    ] == []
