import subprocess
import sys

from tests.helpers import on_loopback


def test_ddp_and_fsdp2_match_one_process(tmp_path, pytestconfig):
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.training.two_ranks", rank, tmp_path / "rendezvous"],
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
