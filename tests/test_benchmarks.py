"""Every benchmark runs to its end at a tiny size, and each of its parts prints figures."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = {
    path.stem: text for path in sorted(BENCHMARKS.glob("*.py")) if "__main__" in (text := path.read_text("utf-8"))
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_runs_at_a_tiny_size(name, data_folder):
    pytest.importorskip("abess", reason="needs the benchmarks extra")
    flags = ["--data", data_folder] * ("fashion.add_arguments" in SCRIPTS[name]) + ["--pairs", data_folder] * (
        name == "denoising"
    )
    command = [sys.executable, BENCHMARKS / f"{name}.py", "--quick", "--threads", "1", *flags]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=data_folder, timeout=600)
    assert finished.returncode == 0, finished.stderr[-2000:]
    parts = re.split(r"^## .*\n", finished.stdout, flags=re.MULTILINE)[1:]
    assert parts and all(re.search(r"\d", re.sub(r"^.*\n\|---.*\n", "", part, flags=re.MULTILINE)) for part in parts)
