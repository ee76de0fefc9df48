"""Every call and method in float32, here and as it is lowered for accelerators."""

import itertools
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.devices.calls import CASES, cloud
from tests.devices.programs import custom_calls, loose_products, lowered_for, takes_instances_in_turn

COUNT = 13
LIBRARY = re.compile(r"cu(solver|blas)?_\w+|Qr|Eigh|LuDecomposition|ProductOfElementaryHouseholderReflectors")


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_dtype_promotion("strict"):
        yield


def test_the_cases_cover_every_method():
    kinds = {name for name in jc.methods.__all__ if hasattr(getattr(jc.methods, name), "default_max_steps")}
    assert kinds <= {name.partition("-")[2] for name in CASES}


@pytest.mark.parametrize("name", CASES)
def test_float32_runs_natively_and_lowers_for_accelerators(name, caplog):
    case, data = CASES[name], CASES[name].batch(COUNT, np.float32)
    both = jax.jit(jax.vmap(case.with_gradient))
    with caplog.at_level(logging.INFO, "jaxcone.backend"):
        result, gradient = jax.device_get(both(data))
    assert "XLA runs" not in caplog.text
    assert result.ok.all() and (gradient is None or (np.isfinite(gradient).all() and gradient.any()))
    assert {leaf.dtype.name for leaf in jax.tree.leaves((result, gradient))} <= {"float32", "int32", "bool"}

    text = lowered_for(both, data)
    assert [call for call in custom_calls(text) if not LIBRARY.fullmatch(call)] == []
    assert not re.search(r"callback|stablehlo\.(send|recv|outfeed)", text)
    assert loose_products(text) == []
    assert not takes_instances_in_turn(text, COUNT)


def test_the_checks_can_fail():
    data = CASES["find_feasible-Perceptron"].batch(COUNT, np.float32)
    call = jax.vmap(CASES["find_feasible-Perceptron"].call)
    assert takes_instances_in_turn(lowered_for(call, data, ["cpu"]), COUNT)
    assert loose_products(lowered_for(lambda data: data @ data.mT, data))
    with jc.progress():
        assert any("callback" in name for name in custom_calls(jax.jit(call).lower(data).as_text()))


@pytest.mark.parametrize("name", [name for name in CASES if "-" not in name])
def test_one_instance_runs_natively_in_float64(name):
    with jc.backend("native"):
        assert jax.jit(CASES[name].call)(CASES[name].data(0)).ok


@pytest.mark.parametrize(("name", "half"), list(zip(CASES, itertools.cycle([jnp.float16, jnp.bfloat16]))))
def test_half_precision_is_promoted(name, half):
    if name.startswith("find_interior"):
        with pytest.raises(TypeError, match="expected float32 or float64"):
            jax.eval_shape(CASES[name].call, CASES[name].data(0).astype(half))
        return
    result = jax.eval_shape(CASES[name].call, CASES[name].data(0).astype(half))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} <= {"float32", "int32", "bool"}


def test_half_precision_is_solved_as_its_float32_copy():
    points = jnp.asarray(cloud(0), jnp.bfloat16)
    ball = jc.enclosing_ball(points)
    assert ball.ok
    assert ball.radius == jc.enclosing_ball(points.astype(jnp.float32)).radius
