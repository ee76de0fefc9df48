"""Every call and method in float32, here and as it is lowered for accelerators."""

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
def test_lowers_for_accelerators(name):
    case = CASES[name]
    both = jax.vmap(lambda data: (case.call(data), case.smooth and case.gradient(data)))
    text = lowered_for(both, case.batch(COUNT, np.float32))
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


ON_XLA = "solve solve-sparse solve-ActiveSet setup find_feasible separate-RBF enclosing_ball svm-soft".split()  # noqa: SIM905


@pytest.mark.parametrize("name", CASES)
def test_one_instance_and_its_gradient_run_natively_in_float64(name):
    case = CASES[name]
    with jc.backend("native"):
        result, gradient = jax.jit(lambda data: (case.call(data), case.smooth and case.gradient(data)))(case.data(0))
    assert result.ok and (gradient is None or (np.isfinite(gradient).all() and gradient.any()))


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "native") for name in CASES), *((name, "xla") for name in ON_XLA)]
)
def test_float32_reaches_its_tolerance(name, backend):
    with jc.backend(backend):
        result = jax.jit(jax.vmap(CASES[name].call))(CASES[name].batch(COUNT, np.float32))
    assert result.ok.all(), result
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} <= {"float32", "int32", "bool"}


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("name", CASES)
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
