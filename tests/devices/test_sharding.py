"""Sharded answers equal unsharded ones, and the devices exchange no more than is promised."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType

import jaxcone as jc
from tests.devices.calls import CASES, cloud, wedge
from tests.devices.programs import exchanges

ROWS, COLUMNS = 8192, 8
EXPLICIT, AUTO = AxisType.Explicit, AxisType.Auto


def value_and_gradient(case):
    def call(data):
        result, gradient = case.with_gradient(data)
        return result.ok, getattr(result, case.smooth or "x"), gradient

    return call


def assert_same(got, expected):
    assert np.all(got[0])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), got, expected)


def run(function, data):
    compiled = jax.jit(function).lower(data).compile()
    return compiled(data), exchanges(compiled)


@pytest.mark.parametrize("name", ["solve", "svm-soft"])
def test_a_batch_is_solved_where_it_lies(name):
    batch, data = jax.vmap(value_and_gradient(CASES[name])), CASES[name].batch(6)
    expected = jax.jit(batch)(data)
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (AxisType.Explicit,))):
        for function in (batch, jax.shard_map(batch, out_specs=P("i"))):
            got, exchanged = run(function, jax.device_put(data, P("i")))
            assert exchanged == []
            assert got[1].sharding.spec[0] == "i"
            assert_same(got, expected)


@pytest.mark.parametrize("name", [name for name in CASES if "-" not in name] + ["solve-sparse", "separate-RBF-best"])
def test_every_call_traces_on_a_mesh(name):
    batch = jax.vmap(CASES[name].with_gradient)
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (AxisType.Explicit,))):
        data = jax.device_put(CASES[name].batch(6), P("i"))
        # An oracle's closed-over data cannot follow a batch across an Explicit axis.
        for function in [jax.shard_map(batch, out_specs=P("i"))] + [batch] * (name != "find_interior"):
            assert jax.jit(function).trace(data).out_info[0].status.sharding.spec == P("i")


def fit(b):
    """A quadratic program that stacks a shared limit on a batched one."""
    return jc.minimize(lambda x: ((cloud(0, 4) @ x - b) ** 2).sum(), lambda x: jc.between(-1, x, b[0]), like=b[:3])


def steer(b):
    """Convex functions with a traced weight, under a traced index, in a scan with a counter, and in a constraint."""

    def reward(u):
        def step(carry, move):
            return (carry[0] + move + b[carry[1]], carry[1] + 1), jnp.abs(carry[0])

        return u[b.argmax()] - b[0] ** 2 * jax.lax.scan(step, (b[0], 0), u)[1].sum()

    return jc.maximize(reward, lambda u: jc.at_most(jax.nn.relu(u).sum(), 1), like=b)


@pytest.mark.parametrize("model", [fit, steer])
def test_a_model_and_its_gradient_trace_on_a_mesh(model):
    batch = jax.vmap(jax.grad(lambda b: model(b).value))
    with jax.set_mesh(jax.make_mesh((2, 2), ("i", "j"), (EXPLICIT,) * 2)):
        data = jax.device_put(cloud(1, 2, 4), P("i"))
        for function in (batch, jax.shard_map(batch, out_specs=P("i"))):
            assert jax.jit(function).trace(data).out_info.sharding.spec[0] == "i"


def test_each_device_solves_its_own_model():
    """The answer is the soft threshold. A coefficient that was summed over the devices would change it."""

    def shrink(b):
        return jc.minimize(lambda x: ((x - b) ** 2).sum() / 2 + jnp.abs(x).sum(), like=b).x

    data = 2 * cloud(0, 2, 3)
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (EXPLICIT,))):
        got, exchanged = run(jax.shard_map(shrink, out_specs=P("i")), jax.device_put(data, P("i")))
    assert exchanged == []
    np.testing.assert_allclose(got, data - np.clip(data, -1, 1), atol=1e-7)


def test_an_auto_mesh_gives_the_same_answers():
    case = CASES["solve-ActiveSet"]._replace(smooth=None)
    batch, data = jax.vmap(value_and_gradient(case)), case.batch(6)
    sharding = jax.NamedSharding(jax.make_mesh((2,), ("i",), (AxisType.Auto,)), P("i"))
    got, exchanged = run(batch, jax.device_put(data, sharding))
    assert exchanged, "docs/devices.md says that a CPU gathers the batch"
    assert_same(got, jax.jit(batch)(data))


def test_nested_batches_on_two_axes_without_a_context():
    mesh = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Explicit,) * 2)
    points, radii = CASES["enclosing_ball"].batch(4), np.arange(2.0)
    grid = jax.vmap(jax.vmap(lambda *pair: jc.enclosing_ball(*pair).radius, (None, 0)), (0, None))
    placed = jax.device_put((points, radii), (jax.NamedSharding(mesh, P("i")), jax.NamedSharding(mesh, P("j"))))
    got, exchanged = run(lambda pair: grid(*pair), placed)
    assert exchanged == []
    assert got.sharding.spec == P("i", "j")
    np.testing.assert_allclose(got, jax.vmap(jc.enclosing_ball)(points).radius[:, None] + radii[None], rtol=1e-8)


def test_a_batch_on_one_axis_and_rows_on_another():
    points = np.stack([cloud(seed, ROWS, COLUMNS) for seed in range(2)])
    with jax.set_mesh(jax.make_mesh((2, 2), ("i", "j"), (AxisType.Explicit,) * 2)):
        got, exchanged = run(jax.vmap(jc.enclosing_ball), jax.device_put(points, P("i", "j")))
    assert max(exchanged) <= ROWS
    assert np.all(got.ok)
    farthest = np.linalg.norm(points - np.asarray(got.center)[:, None], axis=2).max(1)
    np.testing.assert_allclose([got.radius, got.lower_bound], [farthest] * 2, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "mesh"), [("enclosing_ball", EXPLICIT), ("svm", AUTO), ("svm-soft", EXPLICIT)], indirect=["mesh"]
)
def test_rows_of_points_stay_where_they_are(name, mesh):
    call, data = value_and_gradient(CASES[name]), CASES[name].data(0, ROWS, COLUMNS)
    got, exchanged = run(call, jax.device_put(data, P("i")))
    assert 0 < max(exchanged) <= ROWS
    with jax.set_mesh(None):
        assert_same(got, jax.jit(call)(data))


@pytest.mark.parametrize("mesh", [AUTO], indirect=True)
def test_rows_of_a_system_stay_where_they_are(mesh):
    A = wedge(0, ROWS, COLUMNS)
    A[:, 0] *= 1e-3  # Too narrow for the first stage.
    got, exchanged = run(jc.find_feasible, jax.device_put(A, P("i")))
    assert 0 < max(exchanged) <= ROWS + COLUMNS + 2
    assert got.ok
    assert (A @ np.asarray(got.x)).min() > 0


def test_the_callers_own_functions_run_on_a_mesh():
    def call(A):
        found = jc.find_feasible(jc.LinearMap(lambda x: jax.nn.relu(A[:, 0]) * (A @ x), 3), method=method)
        signs = np.arange(len(A)) % 2
        return found.ok & jc.separate(A, signs, lambda u, v: jnp.exp(-9 * jnp.sum((u - v) ** 2)), method=method).ok

    method = jc.methods.SmoothPerceptron()
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (AxisType.Explicit,))):
        for function in (jax.vmap(call), jax.shard_map(jax.vmap(call), out_specs=P("i"))):
            ok, exchanged = run(function, jax.device_put(CASES["find_feasible"].batch(2), P("i")))
            assert np.all(ok)
            assert exchanged == []


def test_a_sharded_stack_of_cones_keeps_its_derivative():
    matrices = cloud(0, 4, 9).reshape(4, 3, 3)
    slope = jax.jit(jax.grad(lambda x: jnp.sum(jc.cones.project(jc.PSD(), x) ** 2) / 2))
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (AxisType.Explicit,))):
        got = slope(jax.device_put(matrices, P("i")))
    np.testing.assert_allclose(got, jc.cones.project(jc.PSD(), matrices), atol=1e-12)
