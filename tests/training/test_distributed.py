import subprocess
import sys

import pytest

from tests.helpers import needs_fsdp_on_cpu, on_loopback


@pytest.mark.parametrize("wrapper", ["ddp", pytest.param("fsdp", marks=needs_fsdp_on_cpu)])
@pytest.mark.slow
def test_two_ranks_match_one_process(tmp_path, pytestconfig, wrapper):
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.training.two_ranks", rank, tmp_path / "rendezvous", wrapper],
            cwd=pytestconfig.rootpath,
            env=on_loopback(),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in "01"
    ]
    try:
        outputs = [rank.communicate(timeout=200)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert all("all checks ran" in output for output in outputs), "\n".join(outputs)
