"""Units change no status, answer or gradient, and an answer that is exponential in the data is no certificate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import isotonic_regression

import jaxcone as jc
from experiments.benchmarks import units
from jaxcone.methods import InteriorPoint
from tests.solve.test_nonsymmetric import demand

NOT_FALSE = jc.Status.SOLVED, jc.Status.INACCURATE, jc.Status.MAX_STEPS


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("Six cones, a fifth with certificates", np.float64), ("mpc_small", np.float64), ("mpc_small", np.float32)],
)
def test_other_units_give_the_same_status_answer_and_gradient(name, dtype):
    rng = np.random.default_rng(0)
    tally, _ = units.compare(rng, units.FAMILIES[name](rng, 100), dtype)
    assert (tally.status, tally.x, tally.gradient) == (0, 0, 0) and tally.unsettled <= 3


@jax.jit
@jax.vmap
def on_one_cone(c, A, b):
    """Two unknowns, one inequality and then an exponential cone. It also gives the slopes of x₀ in b."""

    def first(b):
        result = jc.solve(jc.Program(c, [A[:1], A[1:]], [b[:1], b[1:]], [jc.Nonnegative(), jc.Exponential()]))
        return result.x[0], result

    return jax.grad(first, has_aux=True)(b)[::-1]


def run(cases, dtype=np.float64):
    """Eight cases, so that all tests share one compiled function."""
    return jax.device_get(on_one_cone(*(np.array(part, dtype) for part in zip(*cases, strict=True))))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_least_exponential_above_a_bound(dtype):
    bounds = np.array([1, 14, 20, 25, 30, 40, 100, 500.0])
    result, _ = run([([0, 1], [[-1, 0], [-1, 0], [0, 0], [0, -1]], [-bound, 0, 1, 0]) for bound in bounds], dtype)
    assert result.ok[:4].all() and np.isin(result.status, NOT_FALSE).all()
    np.testing.assert_allclose(
        result.value[result.ok], np.exp(bounds[result.ok]), rtol=1e-6 if dtype is np.float64 else 1e-3
    )


def test_float32_arithmetic_gives_no_false_certificate_either():
    def least(bound):
        A, b = [[[-1, 0]], [[-1, 0], [0, 0], [0, -1]]], [-bound[None], [0, 1, 0]]
        return jc.solve(
            jc.Program([0, 1], A, b, [jc.Nonnegative(), jc.Exponential()]), method=InteriorPoint(finish=False)
        )

    bounds = np.float32([1, 5, 14, 25, 60])
    with jc.backend("xla"):
        result = jax.device_get(jax.jit(jax.vmap(least))(bounds))
    assert result.ok[:2].all() and np.isin(result.status, NOT_FALSE).all()
    np.testing.assert_allclose(result.value[result.ok], np.exp(bounds[result.ok]), rtol=1e-2)


def test_a_small_budget_for_exponentials_is_feasible():
    """The least Σexp(−xᵢ) with Σexp(xᵢ) ≤ b is n²/b."""
    n, budgets = 6, 10.0 ** -np.arange(3, 11)
    x, below, above = np.eye(3 * n).reshape(3, n, -1)
    cones = -np.stack([np.r_[-x, x], np.zeros((2 * n, 3 * n)), np.r_[below, above]], 1)

    def least(budget):
        A, b = [above.sum(0)[None], cones], [budget[None], np.tile([0, 1, 0], (2 * n, 1))]
        return jc.solve(jc.Program(below.sum(0), A, b, [jc.Nonnegative(), jc.Exponential()]))

    result = jax.device_get(jax.jit(jax.vmap(least))(budgets))
    assert result.ok.all()
    np.testing.assert_allclose(result.value, n * n / budgets, rtol=1e-6)


def test_a_stiff_smoother_is_neither_unbounded_nor_held_back_by_rounding():
    """The filter of Hodrick and Prescott on data far from 0, where most of xᵀPx cancels.

    Beyond a weight of 1e9 the rounding of xᵀPx is too large to excuse, so the status may be INACCURATE.
    """
    n, weights = 50, np.array([129600, 1e6, 1e8, 1e9, 1e10, 1e12])
    y, D = 1000 + np.cumsum(np.random.default_rng(0).normal(size=n)), np.diff(np.eye(n), 2, axis=0)

    def smoothed(weight):
        return jc.solve(jc.Program(-y, (), (), (), P=np.eye(n) + weight * (D.T @ D), offset=y @ y / 2))

    result = jax.device_get(jax.jit(jax.vmap(smoothed))(weights))
    assert result.ok[:4].all() and np.isin(result.status, NOT_FALSE).all()
    for weight, x in zip(weights[result.ok], result.x[result.ok], strict=True):
        rough = D.T @ np.linalg.solve(np.eye(n - 2) / weight + D @ D.T, D @ y)
        np.testing.assert_allclose(x, y - rough, rtol=1e-5)


def test_a_steep_line_plus_an_entropy_is_bounded():
    """The most of ax − x·log x is exp(a − 1)."""
    slopes = np.array([1, 10, 20, 25, 30, 40, 100, 500.0])
    result, _ = run([([-a, -1], [[0, 0], [0, -1], [-1, 0], [0, 0]], [1, 0, 0, 1]) for a in slopes])
    assert result.ok[:4].all() and np.isin(result.status, NOT_FALSE).all()
    np.testing.assert_allclose(-result.value[result.ok], np.exp(slopes[result.ok] - 1), rtol=1e-6)


def test_true_certificates_on_a_face_of_the_exponential_cone():
    """exp(x) ≤ z ≤ −k has no point, and exp(x) ≤ z ≤ k no least x."""
    A, limits = [[0, 1], [-1, 0], [0, 0], [0, -1]], [1e-3, 1, 10, 1e4]
    result, _ = run([([sign > 0, 0], A, [sign * k, 0, 1, 0]) for sign in (-1, 1) for k in limits])
    assert result.status.tolist() == [jc.Status.INFEASIBLE] * 4 + [jc.Status.UNBOUNDED] * 4


def test_a_logarithm_takes_the_same_steps_in_any_units():
    result, _ = run([([0, -1], [[1, 0], [0, -1], [0, 0], [-1 / k, 0]], [k, 0, 1, 0]) for k in np.geomspace(1, 1e21, 8)])
    assert result.ok.all() and np.ptp(result.steps) <= 1
    np.testing.assert_allclose(result.value, 0, atol=1e-9)


def test_a_logarithm_less_a_tiny_price():
    """The most of log x − x/k is at x = k, and x moves against the constant that is added to it in the cone."""
    prices = np.array([1, 1e2, 1e4, 1e6, 1e8, 1e11, 1e-4, 1e-8])
    result, slopes = run([([1 / k, -1], [[0, 0], [0, -1], [0, 0], [-1, 0]], [1, 0, 1, 0]) for k in prices])
    assert result.ok.all()
    np.testing.assert_allclose(-result.value, np.log(prices) - 1, atol=1e-7)
    np.testing.assert_allclose(slopes[:, 3], -1, rtol=1e-3)


@pytest.mark.parametrize(("dtype", "least"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_the_slope_of_the_logarithm_of_a_small_limit(dtype, least):
    limits = np.geomspace(least, 1 / least, 8)
    result, slopes = run([([-1, 0], [[0, 0], [-1, 0], [0, 0], [0, 0]], [1, 0, 1, B]) for B in limits], dtype)
    assert result.ok.all()
    np.testing.assert_allclose(slopes[:, 3] * limits, 1, rtol=1e-3)


def test_a_power_cone_with_prices_far_apart():
    rng = np.random.default_rng(0)
    prices = np.array([[1.4e7, 9e-8]]) * rng.uniform(0.5, 2, (64, 2))
    prices[:2], alpha = [[1e-12, 1], [1, 1e12]], np.array([0.16, 0.84])
    result = jax.jit(jax.vmap(demand, (0, None)))(prices, alpha[0])
    assert result.ok.all()
    np.testing.assert_allclose(result.value, np.prod((alpha[None] / prices) ** alpha[None], 1), rtol=1e-6)


def test_fourth_powers_that_are_huge_everywhere():
    """The least (x − a)⁴ + (x + a)⁴ is 2a⁴, written with power cones and with two levels of rotated cones."""

    def by_powers(a):
        A = -np.array([[[0, 1, 0], [0, 0, 0], [1, 0, 0]], [[0, 0, 1], [0, 0, 0], [1, 0, 0.0]]])
        return jc.solve(jc.Program([0, 1.0, 1], A, jnp.array([[0, 1, -a], [0, 1, a]]), jc.Power(0.25)))

    def by_squares(a):
        eye = np.eye(5)
        A = -np.array([[eye[t], eye[t], 2 * eye[x]] for t, x in ((1, 0), (2, 0), (3, 1), (4, 2))])
        b = jnp.array([[1, -1, -2 * a], [1, -1, 2 * a], [1, -1, 0], [1, -1, 0]])
        return jc.solve(jc.Program(eye[3] + eye[4], A, b, jc.SecondOrder()))

    sizes = np.array([5, 50, 500, 5000, 5e4])
    for solve, solved in ((by_powers, 4), (by_squares, 1)):
        result = jax.device_get(jax.jit(jax.vmap(solve))(sizes))
        assert result.ok[:solved].all() and np.isin(result.status, NOT_FALSE).all(), result.status
        np.testing.assert_allclose(result.value[result.ok], 2 * sizes[result.ok] ** 4, rtol=1e-6)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_isotonic_regression_in_float32_with_uneven_rows(backend):
    """The fit is the mean of each block, so the gradient of a weighted sum is the mean of the block's weights."""
    rng, n = np.random.default_rng(0), 100
    signals, weights = np.linspace(0, 5, n)[None] + rng.normal(size=(50, n)), rng.normal(size=n)
    rows = np.where(rng.random(n - 1) < 0.5, 10.0, 1)[:, None] * (np.eye(n - 1, n) - np.eye(n - 1, n, 1))

    def total(signal):
        A, P = (scipy.sparse.csr_array(matrix, dtype=np.float32) for matrix in (rows, np.eye(n)))
        result = jc.solve(jc.Program(-signal, A, np.zeros(n - 1, np.float32), jc.Nonnegative(), P))
        return result.x @ np.float32(weights), result

    with jax.enable_x64(False), jc.backend(backend):
        gradients, result = jax.device_get(jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(np.float32(signals)))
    assert result.ok.all() and result.x.dtype == gradients.dtype == np.float32
    assert result.polished.mean() >= (1 if backend == "native" else 0.8)
    for signal, x, gradient in zip(*(v[result.polished] for v in (signals, result.x, gradients)), strict=True):
        fit = isotonic_regression(signal)
        np.testing.assert_allclose(x, fit.x, atol=1e-4)
        np.testing.assert_allclose(
            gradient, np.repeat(np.add.reduceat(weights, fit.blocks[:-1]) / fit.weights, np.diff(fit.blocks)), atol=1e-3
        )


def test_a_portfolio_in_daily_returns_has_its_gradients_in_float32():
    """The unknowns are w, bounds on |w − old| and on |w|, the value at risk, and each scenario's excess over it."""
    rng, n, k = np.random.default_rng(0), 50, 60
    scenarios, old, eye = 1e-2 * rng.normal(size=(k, n)), np.full(n, 1 / n), scipy.sparse.eye_array(n)
    ones, tail = np.ones((1, n)), scipy.sparse.eye_array(k)
    blocks = [[sign * eye, -eye, None, None, None] for sign in (1, -1)] + [
        [sign * eye, None, -eye, None, None] for sign in (1, -1)
    ]
    blocks += [[None, None, ones, None, None], [-scenarios, None, None, -np.ones((k, 1)), -tail], [None] * 4 + [-tail]]
    A = scipy.sparse.block_array([*blocks, [None, None, None, np.ones((1, 1)), np.full((1, k), 10 / k)]], format="csr")
    b, rest = np.concatenate([old, -old, np.zeros(2 * n), [1.6], np.zeros(2 * k), [3e-3]]), np.zeros(n + 1 + k)
    P, weights = scipy.sparse.diags_array(np.pad(2e-3 * np.ones(n), (0, 2 * n + 1 + k))), rng.normal(size=n)

    def total(returns):
        c = jnp.concatenate([-returns, np.full(n, 5e-4), rest], dtype=returns.dtype)
        leaves = [scipy.sparse.csr_array(np.pad(ones, ((0, 0), (0, 2 * n + 1 + k)))), A]
        program = jc.Program(c, leaves, [np.ones(1), b], [jc.Zero(), jc.Nonnegative()], P)
        result = jc.solve(program)
        return result.x[:n] @ jnp.asarray(weights, returns.dtype), (result, jc.diagnose(program, result).doubtful)

    returns, direction = 1e-3 * rng.normal(size=(24, n)), rng.normal(size=(24, n))
    moved = np.concatenate([returns + h * direction for h in (1e-9, -1e-9)])
    above, below = np.split(np.asarray(jax.jit(jax.vmap(lambda r: total(r)[0]))(moved)), 2)
    with jax.enable_x64(False):
        gradients, (result, doubtful) = jax.device_get(
            jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(np.float32(returns))
        )
    assert result.ok.all() and result.polished.all()
    np.testing.assert_allclose(np.sum(gradients * direction, 1), (above - below) / 2e-9, rtol=1e-2)
    assert doubtful.mean() <= 0.2


def test_a_capped_softmax_in_float32_is_never_negative_and_takes_masked_logits():
    n, scores = 8, 10 * np.random.default_rng(0).normal(size=(64, 8))
    scores[32:, :3] = -1e9
    cones = -np.stack([np.eye(n, 2 * n, n), np.eye(n, 2 * n), np.zeros((n, 2 * n))], 1)
    A, b = (np.eye(n, 2 * n).sum(0)[None], np.eye(n, 2 * n), cones), ([1], [0.3] * n, [[0, 0, 1]] * n)

    def capped(scores):
        return jc.solve(
            jc.Program(
                jnp.append(scores, jnp.ones(n)), A, b, (jc.Zero(), jc.Nonnegative(), jc.Exponential()), maximize=True
            )
        )

    with jax.enable_x64(False):
        result = jax.device_get(jax.jit(jax.vmap(capped))(np.float32(scores)))
    assert result.ok.all() and result.x[:, :n].min() >= 0
    low, high = np.full((64, 1), -200.0), np.full((64, 1), 200.0)
    for _ in range(60):
        shift = (low + high) / 2
        p = np.minimum(np.exp(np.minimum(scores - shift, 0)), 0.3)
        low, high = np.where(p.sum(1, keepdims=True) > 1, (shift, high), (low, shift))
    np.testing.assert_allclose(result.x[:, :n], p, atol=1e-3)


def test_narrowly_infeasible_programs_keep_their_certificates_in_float32():
    rng = np.random.default_rng(0)
    A, b = rng.integers(-4, 5, (35, 8, 4)).astype(np.float32), np.ones((35, 8), np.float32)
    A[:, 1], b[:, 1] = -A[:, 0], -1 - 1 / 64
    batch = jc.Program(
        np.float32(rng.normal(size=(35, 4))), A, b, jc.Nonnegative(), np.tile(np.eye(4, dtype=np.float32), (35, 1, 1))
    )
    result = jax.device_get(jax.jit(jax.vmap(jc.solve))(batch))
    assert (result.status == jc.Status.INFEASIBLE).all() and not result.polished.any()
    np.testing.assert_allclose(np.sum(result.y * b, 1), -1, rtol=1e-4)


def test_the_rounding_of_a_singular_objective_does_not_solve_an_unbounded_program():
    rng = np.random.default_rng(0)
    F, off = rng.normal(size=(35, 4, 3)), np.full((35, 8), np.inf)
    batch = jc.Program(rng.normal(size=(35, 4)), np.zeros((35, 8, 4)), off, jc.Nonnegative(), F @ F.mT)
    assert not jax.jit(jax.vmap(jc.solve))(jax.tree.map(np.float32, batch)).ok.any()


def test_a_row_that_is_off_does_not_count_in_a_certificate():
    result = jc.solve(jc.Program([0.0], [[1.0], [-1], [1]], [4, -5, np.inf], jc.Nonnegative()))
    np.testing.assert_allclose(result.y, [1, 1, 0], atol=1e-8)


def test_the_gradient_of_a_projection_ignores_the_units_within_a_semidefinite_cone():
    """DXD is semidefinite exactly when X is, so the nearest X does not depend on the diagonal matrix D."""
    rng = np.random.default_rng(0)
    targets, scales = rng.normal(size=(32, 4, 4)), 10 ** rng.uniform(-6, 0, (32, 4))
    targets, direction = targets + targets.mT, np.ones((4, 4))

    def nearest(target, d):
        result = jc.minimize(
            lambda X: ((X - target) ** 2).sum(), lambda X: jc.within(jc.PSD(), X * jnp.outer(d, d)), like=target
        )
        return jnp.sum(result.x * direction), result.ok

    found, ok = jax.device_get(jax.jit(jax.vmap(jax.grad(nearest, has_aux=True)))(targets, scales))
    values, U = np.linalg.eigh(targets)
    positive, sizes = np.maximum(values, 0), np.abs(values)
    shares = (positive[:, None] + positive[..., None]) / (sizes[:, None] + sizes[..., None])
    assert ok.sum() >= 28
    np.testing.assert_allclose(found[ok], (U @ (shares * (U.mT @ direction @ U)) @ U.mT)[ok], atol=1e-4)
