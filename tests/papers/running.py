"""Run a paper's script at its quick size, through the one command."""

import pytest

pytest.importorskip("matplotlib")

from experiments.papers.__main__ import main


def quick(name, out, figures):
    """The rows of all its tables, headers and rules included."""
    main(["--quick", "--out", str(out), name])
    assert [path.stat().st_size > 10_000 for path in out.glob("*.png")] == [True] * figures
    lines = (out / f"{name}.md").read_text(encoding="utf-8").splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line]


def is_all(count):
    """Whether a cell reads "n of n", for an n above 0."""
    some, _, every = count.split()
    return some == every != "0"
