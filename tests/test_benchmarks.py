"""Every benchmark runs to its end at a tiny size, and each of its parts prints figures."""

import gzip
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data, transform

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = {
    path.stem: text for path in sorted(BENCHMARKS.glob("*.py")) if "__main__" in (text := path.read_text("utf-8"))
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Enlarged digits in the four files of Fashion-MNIST, and one pair of a noisy and a clean photograph."""
    folder, digits = tmp_path_factory.mktemp("data"), pytest.importorskip("sklearn.datasets").load_digits()
    images = transform.resize(15 * digits.images, (len(digits.images), 28, 28), order=0).astype(np.uint8)
    for split, count in {"train": 60_000, "t10k": 10_000}.items():
        rows = np.arange(count) % len(images)
        contents = {"images-idx3": (16, images[rows]), "labels-idx1": (8, digits.target[rows].astype(np.uint8))}
        for name, (header, values) in contents.items():
            (folder / f"{split}-{name}-ubyte.gz").write_bytes(gzip.compress(bytes(header) + values.tobytes(), 1))
    clean = data.astronaut()[100:132, 200:232]
    noisy = np.random.default_rng(0).normal(clean, 10).clip(0, 255).astype(np.uint8)
    Image.fromarray(clean).save(folder / "1_clean.png")
    Image.fromarray(noisy).save(folder / "1_noisy.png")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_runs_at_a_tiny_size(name, folder):
    pytest.importorskip("abess", reason="needs the benchmarks extra")
    flags = ["--data", folder] * ("fashion.add_arguments" in SCRIPTS[name]) + ["--pairs", folder] * (
        name == "denoising"
    )
    command = [sys.executable, BENCHMARKS / f"{name}.py", "--quick", "--threads", "1", *flags]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=600)
    assert finished.returncode == 0, finished.stderr[-2000:]
    parts = re.split(r"^## .*\n", finished.stdout, flags=re.MULTILINE)[1:]
    assert parts and all(re.search(r"\d", re.sub(r"^.*\n\|---.*\n", "", part, flags=re.MULTILINE)) for part in parts)
