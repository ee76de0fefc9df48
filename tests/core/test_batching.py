import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.backend import batching
from jaxcone.backend.batching import per_instance
from jaxcone.backend.loops import only_if, repeat
from jaxcone.backend.xla import in_turn
from tests.common import lower_as_for_an_accelerator

A, X = np.arange(24.0).reshape(2, 3, 4), np.arange(20.0).reshape(4, 5)


def test_xla_takes_work_on_shared_data_out_of_its_loop():
    def sorts_outside(flags, *data):
        traced = jax.make_jaxpr(in_turn(lambda shared, own: [jnp.sort(shared) * own], (flags,)))(*data)
        return any("sort" in str(equation) for equation in traced.eqns if equation.primitive.name != "scan")

    assert sorts_outside((False, True), X[0], X) and not sorts_outside((True, True), X, X)


def product(A, x):
    return {"product": A @ x, "constant": jnp.ones(2)}


@pytest.fixture(params=["native", "loop", "batched"], autouse=True)
def _either_way(request, monkeypatch):
    if request.param == "batched":
        lower_as_for_an_accelerator(monkeypatch)
    with jc.backend("xla" if request.param == "loop" else "auto"):
        yield
    batching._compiled.clear_cache()


@pytest.mark.parametrize(
    ("transform", "arguments"),
    [
        (lambda f: f, (A[0], X[:, 0])),
        (lambda f: jax.vmap(f, (None, 1)), (A[0], X)),
        (lambda f: jax.vmap(jax.vmap(f, (None, 1)), (0, None)), (A, X)),
        (lambda f: jax.jit(jax.vmap(jax.vmap(f, (0, None)), (1, None), 1)), (A, X[:, 0])),
        (lambda f: jax.vmap(jax.vmap(f, (None, 1)), (0, None)), (A, X[:, :0])),
        (lambda f: jax.vmap(f, (0, None)), (A[:0], X[:, 0])),
    ],
    ids=["single", "partial", "grid", "nested", "empty inside", "empty"],
)
def test_agrees_with_vmap(transform, arguments):
    got = transform(lambda *arguments: per_instance(product, *arguments))(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), got, transform(product)(*arguments))


def test_may_close_over_a_batch_and_has_no_derivative():
    def call(x):
        return x * per_instance(lambda: repeat(2, lambda y: y * x, x))

    np.testing.assert_array_equal(jax.vmap(jax.grad(call))(jnp.array([2.0, 3.0])), [8, 27])


def test_one_trace_serves_every_batch():
    traces = []

    def double(x):
        traces.append(None)
        return 2 * x

    call = jax.jit(lambda x: per_instance(double, x))
    for function, x in [(call, X[0, 0]), (jax.vmap(call), X[0]), (jax.vmap(jax.vmap(call)), X)]:
        np.testing.assert_array_equal(function(x), 2 * x)
    assert len(traces) == 1


def test_a_rare_branch_changes_only_its_instances():
    def call(x):
        return per_instance(lambda x: only_if(x > 1, jnp.negative, x), x)

    assert jax.vmap(call)(jnp.arange(4.0)).tolist() == [0, 1, -2, -3]
    with jax.disable_jit():
        assert call(2.0) == -2
