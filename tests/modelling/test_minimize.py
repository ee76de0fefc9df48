"""Programs written as functions, against closed forms and their hand-built matrices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jaxcone as jc
from experiments.benchmarks import modelled
from experiments.benchmarks.application_workloads import APPLICATIONS
from tests.common import pick
from tests.io.samples import clarabel_solve


@pytest.mark.parametrize(("call", "sign"), [(jc.minimize, 1), (jc.maximize, -1)])
def test_duals_have_their_documented_sign_and_a_wrong_curvature_is_invalid(call, sign):
    def solve(limits, bend=1.0, **options):
        def constraints(z):
            u, v = z["u"], z["v"]
            sides = [jc.equal(v[0], limits[0]), jc.at_most(v[1], -limits[1]), jc.at_least(v[2], limits[2])]
            return {
                "sides": sides,
                "ball": jc.norm_at_most(u - np.array([[3, 4]]), limits[3]),
                "off": jc.at_most(v, np.inf),
            }

        def cost(z):
            return sign * bend * ((z["u"] ** 2).sum() + z["v"] @ z["v"]) / 2

        return call(cost, constraints, like={"u": np.zeros((1, 2)), "v": np.zeros(3)}, **options)

    limits = np.array([1.0, 2, 3, 1])
    result = solve(limits)
    np.testing.assert_allclose(np.append(result.x["u"], result.x["v"]), [2.4, 3.2, 1, -2, 3], atol=1e-9)
    np.testing.assert_allclose([*result.y["sides"], result.y["ball"][0, 0], result.value], [-1, 2, 3, 4, sign * 15])
    assert solve(limits, -1.0).status == jc.Status.INVALID_INPUT
    if call is jc.minimize:
        np.testing.assert_allclose(jax.grad(lambda limits: solve(limits).value)(limits), [1, 2, 3, -4])
        assert solve(limits, start=result).steps == 0
        with pytest.raises(ValueError, match=r"start\.x: got the shapes"):
            solve(limits, start=dataclasses.replace(result, x=np.zeros(5)))


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_badly_conditioned_fit_keeps_its_digits(is_traced):
    k = np.arange(21.0)

    def fit(seconds):
        return jc.minimize(lambda z: ((z[0] * seconds + z[1] - k / 2) ** 2).sum(), like=np.zeros(2))

    result = jax.jit(fit)(1.7e9 + k) if is_traced else fit(1.7e9 + k)
    assert result.ok and result.y is None and result.x[0] == pytest.approx(0.5, rel=1e-6)


def test_a_badly_conditioned_fit_keeps_its_bounds():
    times = np.linspace(0, 1, 30)
    bumps, signal = np.exp(-(((times[:, None] - np.linspace(0, 1, 12)) / 0.5) ** 2)), np.sin(5 * times) + 1
    result = jc.minimize(
        lambda z: jnp.linalg.norm(bumps @ z - signal) ** 2, lambda z: jc.at_least(z, 0), like=np.zeros(12)
    )
    x, distance = scipy.optimize.nnls(bumps, signal)
    assert np.linalg.cond(bumps) > 1e8 and result.ok and result.value == pytest.approx(distance**2, rel=1e-7)
    np.testing.assert_allclose(result.x, x, atol=1e-7)


def test_a_product_of_cones_with_a_traced_exponent():
    def best(alpha):
        def constraints(z):
            return jc.within([jc.Power(alpha), jc.Nonnegative()], [z[:3], 2 - z[3]]), jc.equal(z[0] + z[1], 1)

        return jc.maximize(lambda z: z[2] + z[3], constraints, like=np.zeros(4)).x

    x, slope = jax.device_get(jax.jit(lambda alpha: jax.jvp(best, (alpha,), (1.0,)))(0.25))
    np.testing.assert_allclose([x[0], x[3], slope[0]], [0.25, 2, 1], atol=1e-6)


def test_a_complex_matrix_keeps_its_imaginary_coefficients():
    def constraints(z):
        return jc.within(jc.PSD(), jnp.array([[1, z[0] * (0.6 + 0.8j)], [z[0] * (0.6 - 0.8j), 4]]))

    program = jax.jit(lambda: jc.formulate(jnp.sum, constraints, like=np.zeros(1), maximize=True))()
    np.testing.assert_allclose(program.A, [[[0], [-0.6 - 0.8j]], [[-0.6 + 0.8j], [0]]])
    assert clarabel_solve(program)[0] == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("name", modelled.NAMES)
def test_a_workload_gives_the_program_that_was_built_by_hand(name):
    """Solving both would only run one solver twice, so the residuals are compared at a random point."""
    batch = APPLICATIONS[name](np.random.default_rng(0), size=2)
    (model, data), x = modelled.modelled(name, batch), np.random.default_rng(1).normal(size=batch.c.shape)

    def at(x, *own):
        program = jc.formulate(**model(*own)._asdict())
        pairs = zip(
            jax.tree.leaves(program.A, lambda v: isinstance(v, jc.Sparse)), jax.tree.leaves(program.b), strict=True
        )
        cost = program.c @ x + (0 if program.P is None else x @ (program.P @ x) / 2)
        return jnp.concatenate([b.ravel() - (A @ x).ravel() for A, b in pairs]), -cost if program.maximize else cost

    slacks, costs = jax.jit(jax.vmap(at))(x, *data)
    np.testing.assert_allclose(slacks, batch.b - (batch.A.dense() @ x[..., None])[..., 0], atol=1e-10)
    np.testing.assert_allclose(costs, batch.objective(x))


@pytest.mark.parametrize("name", modelled.NAMES)
def test_a_workload_has_the_value_that_clarabel_finds(name):
    batch = APPLICATIONS[name](np.random.default_rng(0), size=1)
    written, (program, axes) = modelled.modelled(name, batch), batch.program()
    result = jax.device_get(jax.jit(jax.vmap(written.solve))(*written.data))
    x = modelled.flat(result.x)
    np.testing.assert_allclose(modelled.flat(result.s), batch.b - (batch.A.dense() @ x[..., None])[..., 0], atol=1e-7)
    one = jax.tree.map(
        lambda axis, part: pick(part, 0) if axis == 0 else part, axes, program, is_leaf=lambda v: v is None
    )
    np.testing.assert_allclose(batch.objective(x), clarabel_solve(one)[0], rtol=1e-6)


def test_the_gradients_of_a_control_problem_match_differences():
    batch = APPLICATIONS["mpc_small"](np.random.default_rng(0), size=1, horizon=3)
    written = modelled.modelled("mpc_small", batch)
    call, arrays = written.solve, [np.asarray(array)[0] for array in written.data]
    evaluate = jax.jit(jax.value_and_grad(lambda *arrays: call(*arrays).x[0].sum(), (0, 1, 2)))
    for place, gradient in enumerate(jax.device_get(evaluate(*arrays)[1])):
        steps = 1e-5 * np.eye(gradient.size).reshape(-1, *gradient.shape)
        ahead, behind = (
            np.array([evaluate(*arrays[:place], moved, *arrays[place + 1 :])[0] for moved in arrays[place] + side])
            for side in (steps, -steps)
        )
        np.testing.assert_allclose(gradient.ravel(), (ahead - behind) / 2e-5, atol=1e-8)


def test_a_sequential_convex_program_steers_a_unicycle_round_an_obstacle():
    horizon, goal, obstacle = 12, np.array([4.0, 0, 0]), np.array([[2.0, -0.1]])

    def step(x, u):
        return x + 0.5 * jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])

    def misses(z):
        path = jnp.vstack([jnp.zeros(3), z["x"]])
        return path[1:] - jax.vmap(step)(path[:-1], z["u"]), jnp.linalg.norm(z["x"][:, :2] - obstacle, axis=1)

    def improve(old, _):
        def constraints(z):
            move = jax.tree.map(jnp.subtract, z, old)
            defects, distances = jax.tree.map(jnp.add, *jax.jvp(misses, (old,), (move,)))
            return jc.equal(defects, 0), jc.at_least(distances, 0.8), jc.equal(z["x"][-1], goal)

        def cost(z):
            return (z["u"] ** 2).sum() + 0.5 * ((z["x"] - old["x"]) ** 2).sum()

        result = jc.minimize(cost, constraints, like=old)
        return result.x, result.ok

    line = {"x": np.linspace(0, goal, horizon + 1)[1:], "u": np.tile([2 / 3, 0], (horizon, 1))}
    plan, solved = lax.scan(improve, line, length=40)
    path = lax.scan(lambda x, u: (step(x, u),) * 2, np.zeros(3), plan["u"])[1]
    assert solved.all() and np.abs(path[-1] - goal).max() < 1e-4
    assert np.linalg.norm(path[:, :2] - obstacle, axis=1).min() == pytest.approx(0.8, abs=1e-4)
