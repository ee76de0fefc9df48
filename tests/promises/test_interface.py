"""What was released keeps working, and the manual describes what there is."""

import doctest
import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.promises import interface

TESTS = Path(__file__).resolve().parents[1]


def test_nothing_released_is_lost():
    assert interface.broken() == []


def test_every_addition_is_recorded():
    assert interface.current() == json.loads(interface.RECORD.read_text()), "run python -m tests.promises.interface"


@pytest.mark.parametrize(
    ("new", "fine"),
    [
        ("A b= *tol= *key=", True),
        ("A= b= tol=", True),
        ("A b= c= *tol=", True),
        ("A b=", False),
        ("A b *tol=", False),
        ("A *b= *tol=", False),
        ("A c= b= *tol=", False),
        ("A b= *tol= *key", False),
    ],
)
def test_which_changes_break_a_caller(new, fine):
    assert interface.accepts(new, "A b= *tol=") == fine


@pytest.mark.parametrize("name", interface.MODULES)
def test_the_reference_lists_every_name(name):
    whole = f"automodule:: {name}\n   :members:" in interface.REFERENCE
    for member in importlib.import_module(name).__all__:
        assert whole or re.search(rf":: {name}\.{member}\b", interface.REFERENCE), member


def test_one_import_reaches_every_module_and_loads_no_extra():
    script = f"""
import sys, jaxcone
assert not {{"cvxpy", "matplotlib", "sklearn"}} & set(sys.modules)
assert not hasattr(jaxcone, "plots") and not hasattr(jaxcone.interop, "torch")
{"; ".join(interface.MODULES)}
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_examples_in_the_docstrings():
    runner, seen = doctest.DocTestRunner(), set()
    for module in map(importlib.import_module, interface.MODULES):
        for target in (getattr(module, name) for name in module.__all__):
            if callable(target) and target not in seen and ">>>" in (target.__doc__ or ""):
                seen.add(target)
                for example in doctest.DocTestFinder(recurse=False).find(target):
                    runner.run(example)
    assert runner.tries >= 10 and runner.failures == 0


def test_the_maps_of_the_papers_name_real_tests():
    def names(folder, files, pattern):
        return {name for path in folder.rglob(files) for name in re.findall(pattern, path.read_text(encoding="utf-8"))}

    cited = names(TESTS.parent / "docs", "*.md", r"`(test_\w+)`")
    assert len(cited) > 50 and cited <= names(TESTS, "test_*.py", r"def (test_\w+)")
