"""Switches, counts and labels refuse values that Python would quietly take for something else."""

import dataclasses
import functools
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcone as jc

SETTINGS = [
    kind
    for module in (jc.methods, jc.oracles, jc.kernels)
    for kind in map(functools.partial(getattr, module), module.__all__)
    if dataclasses.is_dataclass(kind) and kind not in (jc.methods.Run, jc.oracles.Separation)
]


def options(*types):
    fields = [(kind, field) for kind in SETTINGS for field in dataclasses.fields(kind) if field.type in types]
    assert fields
    return [pytest.param(kind, field.name, id=f"{kind.__name__}.{field.name}") for kind, field in fields]


@pytest.mark.parametrize(("kind", "name"), options(bool))
def test_a_switch_is_true_or_false(kind, name):
    assert kind(**{name: np.True_}) == kind(**{name: True}) != kind(**{name: False})
    for value in ("no", 0, None):
        with pytest.raises(TypeError, match=f"{name}: got {value!r}, expected True or False"):
            kind(**{name: value})


@pytest.mark.parametrize(("kind", "name"), options(int, int | None))
def test_a_count_is_an_integer(kind, name):
    assert getattr(kind(**{name: np.int64(3)}), name) == 3
    for value in (True, 2.5, "3", -1):
        with pytest.raises(ValueError, match=f"{name}: got {value!r}, expected"):
            kind(**{name: value})


def test_the_calls_check_their_switches():
    with pytest.raises(TypeError, match="maximize: got 'no'"):
        jc.solve(jc.Program([1.0], [[-1.0]], [0.0], jc.Nonnegative(), maximize="no"))
    with pytest.raises(TypeError, match="best_margin: got 'no'"):
        jc.separate([[1.0], [-1.0]], [1, -1], best_margin="no")


@pytest.mark.parametrize("dtype", [str, bytes, object, np.dtypes.StringDType()], ids=str)
def test_text_is_named_as_the_fault(dtype):
    with pytest.raises(TypeError, match=r"^labels: got dtype \S+, expected numbers, not text or objects$"):
        jc.svm([[1.0], [-1.0]], np.array(["cat", "dog"], dtype))


def test_xla_knows_the_option_that_the_manual_suggests():
    page = (Path(__file__).parents[2] / "docs" / "compiling.md").read_text(encoding="utf-8")
    (options,) = re.findall(r"compiler_options=(\{.*?\})", page)
    assert jax.jit(lambda x: x + 1, compiler_options=json.loads(options))(1) == 2
