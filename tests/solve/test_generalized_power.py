"""Programs on the generalised power cone, against closed forms and Clarabel."""

from functools import partial

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.interop.clarabel import from_clarabel, solution_from_clarabel, to_clarabel
from jaxcone.interop.scs import to_scs
from tests.common import pick
from tests.solve.test_nonsymmetric import solve_all, with_two_derivatives


def demand(prices, alpha, sparse=False):
    """Maximise ∏ xᵢ^αᵢ on a budget of 1. The answer is x = α/prices."""
    n = len(prices)
    budget, rows = jnp.append(prices, 0)[None], -np.eye(n + 1)
    A = jc.Sparse(np.ones((1, n + 1), bool), budget[0]) if sparse else budget, rows
    cone = jc.Nonnegative(), jc.GeneralizedPower(alpha)
    return jc.Program(np.eye(n + 1)[n], A, (np.ones(1), np.zeros(n + 1)), cone, maximize=True)


def random_programs(count, stack=2, n=4, m=2, unknowns=7):
    """Programs with points inside both cones, but for a fifth that have a random b or a random c."""
    rng = np.random.default_rng(0)
    alpha = rng.dirichlet(np.ones(n), (count, stack))
    x, z = np.exp(rng.normal(size=(2, count, stack, n))), rng.uniform(-1, 1, (2, count, stack, m)) / m**0.5
    s, y = np.concatenate([x, z * np.prod(x**alpha, -1, keepdims=True)], -1)
    y[..., :n] *= alpha
    A = rng.normal(size=(count, stack, n + m, unknowns))
    b, c = s + np.einsum("bkdn,bn->bkd", A, rng.normal(size=(count, unknowns))), -np.einsum("bkdn,bkd->bn", A, y)
    b[::10], c[1::10] = rng.normal(size=b[::10].shape), rng.normal(size=c[1::10].shape)
    return jc.Program(c, A, b, jc.GeneralizedPower(alpha))


def by_clarabel(program):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    return clarabel.DefaultSolver(*to_clarabel(program), settings).solve()


def test_random_programs_end_as_they_do_in_clarabel_also_in_float32():
    batch = random_programs(400)
    result, narrow = solve_all(batch), solve_all(jax.tree.map(np.float32, batch))
    peers = [by_clarabel(pick(batch, index)) for index in range(400)]
    words = {
        "Solved": jc.Status.SOLVED,
        "PrimalInfeasible": jc.Status.INFEASIBLE,
        "DualInfeasible": jc.Status.UNBOUNDED,
    }
    expected = np.array([words.get(str(peer.status), -1) for peer in peers])
    assert set(result.status.tolist()) == set(words.values()) and result.steps.max() < 30
    assert np.mean(expected >= 0) > 0.95 and np.all((result.status == expected) | (expected < 0))
    solved, values = expected == jc.Status.SOLVED, np.array([peer.obj_val for peer in peers])
    np.testing.assert_allclose(result.value[solved], values[solved], rtol=1e-6, atol=1e-6)
    assert result.polished[result.ok].all() and np.mean(narrow.status == result.status) > 0.98
    np.testing.assert_allclose(narrow.value[narrow.ok], result.value[narrow.ok], rtol=1e-3, atol=1e-3)


def test_demand_and_utility_have_two_derivatives_in_the_prices_and_the_weights():
    rng = np.random.default_rng(0)
    data = np.column_stack([rng.uniform(-3, 3, (40, 3)), rng.normal(size=(40, 3))])

    def found(v):
        result = jc.solve(demand(10 ** v[:3], jax.nn.softmax(v[3:])))
        return jnp.log(jnp.append(result.x, result.value))

    def known(v):
        logs = jax.nn.log_softmax(v[3:]) - jnp.log(10) * v[:3]
        return jnp.append(logs, jnp.full(2, jax.nn.softmax(v[3:]) @ logs))

    for a, b in zip(*(jax.tree.leaves(with_two_derivatives(f)(data)) for f in (found, known)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def test_traced_weights_that_are_not_allowed_fail_alone():
    def value(alpha):
        program = demand(np.ones(3), alpha)
        result = jc.solve(program)
        return jnp.where(result.ok, result.value, 0), (result.status, jc.diagnose(program, result).doubtful)

    alpha = np.array([[0.2, 0.3, 0.5], [0.2, 0.3, 0.6], [0.5, 0.5, 0], [1.5, -1, 0.5], [np.nan, 0.5, 0.5]])
    gradient, (status, doubtful) = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(alpha)
    assert status.tolist() == [jc.Status.SOLVED] + [jc.Status.INVALID_INPUT] * 4
    assert doubtful.tolist() == [False] + [True] * 4 and not gradient[1:].any()
    logs = np.log(alpha[0])
    np.testing.assert_allclose(gradient[0], np.exp(alpha[0] @ logs) * (logs - alpha[0] @ logs), atol=1e-9)


def test_the_sparse_solver_takes_a_mean_of_three_hundred_entries():
    rng = np.random.default_rng(0)
    prices, alpha = rng.uniform(0.1, 10, 300), rng.dirichlet(np.full(300, 3))

    def spent(prices):
        result = jc.solve(demand(prices, alpha, sparse=True))
        return result.x[:300].sum(), result

    gradient, result = jax.jit(jax.grad(spent, has_aux=True))(prices)
    assert result.ok and result.steps < 30
    np.testing.assert_allclose(result.x[:300], alpha / prices, rtol=1e-6)
    np.testing.assert_allclose(gradient, -alpha / prices**2, rtol=1e-6)


PRODUCT = [jc.GeneralizedPower(alpha) for alpha in ([0.2, 0.8], [0.2, 0.3, 0.5], [[0.5, 0.5], [0.9, 0.1]])]


def nearest(point):
    """The projection on a product, whose leaves have one dimension but two lengths of α."""
    A = [-np.eye(16)[:4], -np.eye(16)[4:8], -np.eye(16)[8:].reshape(2, 4, 16)]
    return jc.Program(-point, A, [0 * leaf[..., 0] for leaf in A], PRODUCT, np.eye(16))


@pytest.mark.parametrize(
    ("method", "backend"), [(None, "xla"), (jc.methods.Splitting(), "auto"), (jc.methods.PDHG(), "auto")]
)
def test_each_method_projects_on_a_product(method, backend):
    points = np.random.default_rng(0).normal(size=(3, 16))
    with jc.backend(backend):
        result = jax.jit(jax.vmap(lambda point: jc.solve(nearest(point), method=method, tol=1e-8)))(points)
    expected = jax.vmap(partial(jc.cones.project, PRODUCT))(
        [points[:, :4], points[:, 4:8], points[:, 8:].reshape(3, 2, 4)]
    )
    assert result.ok.all()
    np.testing.assert_allclose(result.x, np.hstack([leaf.reshape(3, -1) for leaf in expected]), atol=1e-6)


def test_smoothing_ends_where_the_barrier_is_stationary_and_has_its_derivative():
    alpha, change = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.2, -0.3])

    def point(t):
        result = jc.solve(demand(1 + t * jnp.arange(3), alpha + t * change), smoothing=0.01 * (1 + t))
        return result.x, result

    run = jax.jit(lambda t: jax.jvp(point, (t,), (1.0,), has_aux=True))
    _, slope, result = run(0.0)
    assert result.ok
    np.testing.assert_allclose(
        result.y[1], -0.01 * jax.grad(jc.GeneralizedPower(alpha).barrier)(result.s[1]), atol=1e-7
    )
    np.testing.assert_allclose(slope, (run(1e-3)[0] - run(-1e-3)[0]) / 2e-3, atol=1e-5)


def test_clarabel_gets_and_gives_the_cone_and_scs_refuses_it():
    point = np.random.default_rng(1).normal(size=16)
    program = nearest(point)
    back = from_clarabel(*to_clarabel(program))
    assert back.cone == {
        "generalized_power_2_2": jc.GeneralizedPower([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]]),
        "generalized_power_3_1": jc.GeneralizedPower([[0.2, 0.3, 0.5]]),
    }
    np.testing.assert_allclose(by_clarabel(back).x, by_clarabel(program).x, atol=1e-4)
    slack = solution_from_clarabel(by_clarabel(program), program).s
    np.testing.assert_allclose(slack[1], jc.cones.project(PRODUCT[1], point[4:8]), atol=1e-4)
    with pytest.raises(TypeError, match="GeneralizedPower cone, which SCS does not have"):
        to_scs(program)
