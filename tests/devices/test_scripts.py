import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run(script, *arguments):
    command = [sys.executable, "-m", f"experiments.{script}", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=360)


def test_two_processes_solve_a_batch_and_a_ball():
    done = run("distributed")
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        assert f"process {rank} of 2: 64 projections" in done.stdout


def test_the_processes_stop_at_the_time_limit():
    done = run("distributed", "--seconds=1")
    assert done.returncode == 1
    assert "time limit" in done.stderr
