"""Programs on the exponential and power cones, against closed forms, planted answers and scikit-learn."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import softmax

import jaxcone as jc
from experiments.benchmarks.application_workloads import logistic
from experiments.benchmarks.planted import planted
from tests.common import pick

solve_all = jax.jit(jax.vmap(jc.solve))


def most_entropy(scores, **options):
    """Maximise scoresᵀp − Σ p log p on the simplex. The unknowns are p, and t with (t, p, 1) in the cone."""
    n = len(scores)
    A = (
        1.0 * (np.arange(2 * n) < n)[None],
        -np.stack([np.eye(n, 2 * n, n), np.eye(n, 2 * n), np.zeros((n, 2 * n))], 1),
    )
    c, b = jnp.append(scores, jnp.ones(n)), (np.ones(1), np.tile([0.0, 0, 1], (n, 1)))
    return jc.solve(jc.Program(c, A, b, (jc.Zero(), jc.Exponential()), maximize=True), **options)


def demand(prices, alpha):
    """Maximise x^α·y^(1−α) on a budget of 1."""
    A, b = (jnp.append(prices, 0)[None], -np.eye(3)), (np.ones(1), np.zeros(3))
    return jc.solve(jc.Program(np.array([0.0, 0, 1]), A, b, (jc.Nonnegative(), jc.Power(alpha)), maximize=True))


def with_two_derivatives(function):
    """The value, the Jacobian by reverse mode and its forward derivative, from one solve."""

    def first(x):
        jacobian, value = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(x)
        return jacobian, (value, jacobian)

    return jax.jit(jax.vmap(jax.jacfwd(first, has_aux=True)))


def test_softmax_has_the_most_entropy():
    scores = np.random.default_rng(0).normal(size=(60, 4)) * np.geomspace(1e-2, 30, 60)[:, None]
    got, expected = (with_two_derivatives(f)(scores) for f in (lambda v: most_entropy(v).x[:4], jax.nn.softmax))
    for a, b in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


def test_cobb_douglas_demand_and_utility_in_the_prices_and_the_exponent():
    rng = np.random.default_rng(0)
    data = np.column_stack([rng.uniform(-3, 3, (60, 2)), rng.uniform(0.1, 0.9, 60)])

    def found(v):
        result = demand(10 ** v[:2], v[2])
        return jnp.log(jnp.append(result.x[:2], result.value))

    def closed(v):
        shares = jnp.stack([v[2], 1 - v[2]])
        logs = jnp.log(shares / 10 ** v[:2])
        return jnp.append(logs, shares @ logs)

    for a, b in zip(*(jax.tree.leaves(with_two_derivatives(f)(data)) for f in (found, closed)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def test_a_traced_exponent_that_is_not_allowed_fails_alone():
    def utility(prices):
        results = jax.vmap(demand, (None, 0))(prices, jnp.array([0.5, 0, 1.5, jnp.nan]))
        return jnp.where(results.ok, results.value, 0).sum(), results.status

    gradient, status = jax.jit(jax.grad(utility, has_aux=True))(jnp.ones(2))
    assert status.tolist() == [jc.Status.SOLVED, *[jc.Status.INVALID_INPUT] * 3]
    np.testing.assert_allclose(gradient, -0.25)
    with pytest.raises(ValueError, match=r"cone\[1\].alpha: got 0.0"):
        demand(jnp.ones(2), 0)


def test_sparse_logistic_regression_and_its_derivatives_are_those_of_scikit_learn():
    LogisticRegression = pytest.importorskip("sklearn.linear_model").LogisticRegression
    flat = logistic(np.random.default_rng(0), 1, 40, 3)
    batch, X = flat.program()[0], flat.A.dense()[0, 160::3, :3]
    program = dataclasses.replace(pick(dataclasses.replace(batch, P=None), 0), P=batch.P)

    def weights(ridge):
        return jc.solve(dataclasses.replace(program, P=jax.tree.map(lambda P: ridge * P, program.P))).x[:3]

    def fit(ridge):
        # Version 1.10 of scikit-learn replaced C by its inverse.
        penalty = {"alpha": 2 * ridge} if "alpha" in LogisticRegression().get_params() else {"C": 0.5 / ridge}
        model = LogisticRegression(**penalty, fit_intercept=False, solver="newton-cholesky", tol=1e-14)
        return model.fit(np.vstack([X, -X]), np.arange(80) < 40).coef_[0]

    ((w, slope), (_, curvature)) = jax.jit(lambda: jax.jvp(lambda r: jax.jvp(weights, (r,), (1.0,)), (1.0,), (1.0,)))()
    below, middle, above = map(fit, (0.999, 1, 1.001))
    np.testing.assert_allclose(
        [w, slope, curvature], [middle, (above - below) / 2e-3, (above - 2 * middle + below) / 1e-6], atol=1e-6
    )


def test_the_native_sparse_solver_fits_with_a_weak_penalty():
    """Each bound on |r|^1.5 is held by its cone alone, so it has no pivot until the cone's rows are eliminated."""
    rng, weight = np.random.default_rng(0), 1e-6
    A, b = rng.normal(size=(32, 24, 6)), rng.normal(size=(32, 24))

    def fit(A, b):
        program = jc.formulate(lambda x: jnp.sum(abs(A @ x - b) ** 1.5) + weight * abs(x).sum(), like=A[0], sparse=True)
        return jc.solve(program)

    with jc.backend("native"):
        result = jax.jit(jax.vmap(fit))(A, b)
    x = np.asarray(result.x[:, :6])
    r = np.einsum("bij,bj->bi", A, x) - b
    assert result.ok.all()
    np.testing.assert_allclose(np.einsum("bij,bi->bj", A, 1.5 * r / abs(r) ** 0.5), -weight * np.sign(x), atol=1e-7)


def test_the_native_sparse_solver_keeps_the_slack_of_a_row_between_its_unknowns_positive():
    """In a fit of least deviations each row is eliminated after its bound on |r|, and before the coefficients."""
    rng, weight = np.random.default_rng(0), 1e-6
    A, b = rng.normal(size=(32, 24, 6)), rng.normal(size=(32, 24))

    def fit(A, b):
        return jc.solve(jc.formulate(lambda x: abs(A @ x - b).sum() + weight * abs(x).sum(), like=A[0], sparse=True))

    with jc.backend("native"):
        result = jax.jit(jax.vmap(fit))(A, b)
    # The dual maximises bᵀy with |y| ≤ 1 and Aᵀy = 0, but for the penalty.
    values = [-linprog(-b, A_eq=A.T, b_eq=np.zeros(6), bounds=(-1, 1)).fun for A, b in zip(A, b, strict=True)]
    assert result.ok.all()
    np.testing.assert_allclose(result.value, values, rtol=1e-6)


def test_planted_solutions_and_certificates_on_all_six_cones():
    batch, truth = planted(np.random.default_rng(0), 300, scaled=False, curved=False)
    result = solve_all(batch)
    np.testing.assert_array_equal(result.status, truth["status"])
    np.testing.assert_allclose(result.value[result.ok], truth["value"][result.ok], atol=1e-7)


def test_x_is_exact_and_float32_solves_too():
    batch, truth = planted(np.random.default_rng(1), 300)
    wide, narrow = solve_all(batch), solve_all(jax.tree.map(np.float32, batch))
    assert wide.ok.all() and narrow.ok.mean() >= 0.99 and narrow.x.dtype == np.float32
    np.testing.assert_allclose(wide.x, truth["x"], atol=1e-8)
    np.testing.assert_allclose(narrow.x[narrow.ok], truth["x"][narrow.ok], atol=1e-3)


def nearest(point, **options):
    """The projection on a product, as a program whose leaves share their blocks."""
    cone = [jc.Power(0.2), jc.Exponential(), jc.Power(np.array([0.5, 0.7]))]
    A = [-np.eye(12)[:3], -np.eye(12)[3:6], -np.eye(12)[6:].reshape(2, 3, 12)]
    result = jc.solve(jc.Program(-point, A, [0 * leaf[..., 0] for leaf in A], cone, np.eye(12)), **options)
    return result, jnp.concatenate([leaf.ravel() for leaf in jc.cones.project(cone, [-leaf @ point for leaf in A])])


def test_splitting_takes_them():
    points = np.random.default_rng(0).normal(size=(3, 12))
    result, expected = jax.jit(jax.vmap(partial(nearest, method=jc.methods.Splitting())))(points)
    assert result.ok.all()
    np.testing.assert_allclose(result.x, expected, atol=1e-9)


def test_a_working_set_takes_each_cone_s_own_exponent():
    """The largest z that every cone allows beside x = 2 and y = 1 is 2 to the least α."""
    alpha = np.random.default_rng(0).uniform(0.1, 0.9, 100)
    program = jc.Program(
        [-1.0], np.tile([[0.0], [0], [-1]], (100, 1, 1)), np.tile([2.0, 1, 0], (100, 1)), jc.Power(alpha)
    )
    result = jc.solve(program, method=jc.methods.WorkingSet(size=8, fallback=False))
    assert result.ok and np.isclose(result.x[0], 2 ** alpha.min(), atol=1e-9)


def test_smoothing_ends_where_the_barrier_is_stationary_and_a_start_saves_steps():
    scores, cone = jnp.array([0.3, -1.0, 2.0]), jc.Exponential()

    @jax.jit
    def run(scores, smoothing, start):
        def point(scores, smoothing):
            result = most_entropy(scores, smoothing=smoothing, start=start)
            return result.x, result

        return jax.jvp(point, (scores, smoothing), (jnp.arange(3.0), smoothing), has_aux=True)

    blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), jax.eval_shape(most_entropy, scores))
    _, slope, result = run(scores, 0.1, blank)
    assert result.ok
    np.testing.assert_allclose(result.y[1], -0.1 * jax.grad(lambda s: cone.barrier(s).sum())(result.s[1]), atol=1e-8)
    (above, _, warm), (below, _, _) = (run(scores + h * jnp.arange(3.0), 0.1 * (1 + h), result) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(slope, (above - below) / 2e-3, atol=1e-5)
    x, _, cold = run(scores, 0.0, blank)
    moved, _, again = run(scores * 1.01, 0.0, cold)
    np.testing.assert_allclose([x[:3], moved[:3]], [softmax(scores), softmax(1.01 * scores)], atol=1e-4)
    assert warm.steps <= result.steps / 2 and again.steps <= cold.steps / 2


def test_a_method_that_needs_a_jordan_algebra_refuses_them_by_name():
    method = jc.methods.MultiplicativeWeights(x_bound=1.0, trace_bound=1.0)
    with pytest.raises(TypeError, match=r"Exponential.*Jordan algebra"):
        jc.solve(jc.Program(np.ones(3), -np.eye(3), np.zeros(3), jc.Exponential()), method=method)
    with pytest.raises(TypeError, match=r"Power.*Jordan algebra"):
        jc.find_feasible(np.eye(3), jc.Power(0.5))
