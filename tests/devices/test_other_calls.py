"""The public functions beside the main calls keep float32, and lower for accelerators too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxcone as jc
from tests.devices.calls import CASES
from tests.devices.programs import custom_calls, loose_products, lowered_for

CONE = [jc.Nonnegative(), jc.SecondOrder(), jc.PSD()]


def search(A):
    """The least max(Au + 1) over the unit ball."""
    ones, eye = jnp.ones_like(A[:, :1]), jnp.eye(4, dtype=A.dtype)
    easy = jnp.roll(eye.at[3, 3].set(0), 1, 0)
    split = jc.primal_dual.SplitProgram(
        b=eye[3],
        A=jnp.hstack([-A, ones]),
        c=ones[:, 0],
        cone=jc.Nonnegative(),
        easy_A=easy,
        easy_c=-eye[0],
        easy_cone=jc.SecondOrder(),
    )

    def oracle(weights, alpha):
        return jnp.append(-weights @ A / jnp.linalg.norm(weights @ A), alpha)

    return jc.primal_dual.search(split, oracle, width=9.0, lower=0.1, upper=1.0, tol=0.1)


def cone_functions(A):
    def total(A):
        x = [A[0], A[1], A[:3]]
        images = [f(CONE, x) for f in (jc.cones.project, jc.cones.softmax, jc.cones.project_trace_one)]
        return sum(jc.cones.inner(CONE, x, jc.cones.quadratic(CONE, x, image)) for image in images)

    return jax.value_and_grad(total)(A)


CALLS = {
    "search": search,
    "cones": cone_functions,
    "sparse": lambda A: jc.find_feasible(sparse.BCOO((A[:, 0], np.indices((8, 3)).reshape(2, -1).T), shape=(8, 3))),
    "LinearMap": lambda A: jc.find_feasible(jc.LinearMap(lambda x: A @ x, 3, dtype=A.dtype)),
    "oracles": lambda A: jc.oracles.deep([A, A[:3], A[:4].reshape(2, 2, 3)], A[0], 0.1, CONE),
    "geometry": lambda A: (jc.geometry.rescale(A, A[0]), jc.geometry.rescale_by_row(A, 1), jc.geometry.width(A)),
    "decision": lambda A: jc.svm(A, np.arange(len(A)) % 2).decision(A),
}


@pytest.mark.parametrize("name", CALLS)
def test_keeps_float32_and_lowers(name):
    call, data = jax.jit(jax.vmap(CALLS[name])), CASES["find_feasible"].batch(2, np.float32)
    with jax.numpy_dtype_promotion("strict"):
        text = lowered_for(call, data)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(call.eval_shape(data))} <= {"float32", "int32", "bool"}
    assert loose_products(text) == []
    assert not any("callback" in name for name in custom_calls(text))


def test_a_search_with_an_oracle_runs_under_shard_map():
    data = CASES["find_feasible"].batch(2)
    expected = jax.jit(jax.vmap(search))(data)
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Explicit,))):
        got = jax.jit(jax.shard_map(jax.vmap(search), out_specs=jax.P("i")))(jax.device_put(data, jax.P("i")))
    assert np.all(got.ok)
    np.testing.assert_allclose(got.dual_value, expected.dual_value, rtol=1e-6)
