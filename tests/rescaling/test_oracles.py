"""Each oracle's contract, on seeded systems of every width."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import oracles
from tests.common import unit
from tests.rescaling.checks import ORTHANT, PSD, SECOND_ORDER, distance, lowest, narrowed, nearest, transpose


def each(answers):
    return zip(*map(np.asarray, (answers.accepted, answers.direction, answers.weights)), strict=True)


def assert_separates(cone, A, x, direction, weights, depth):
    size = np.linalg.norm(weights)
    assert lowest(cone, weights) >= -1e-13 * size
    np.testing.assert_allclose(transpose(A, weights), direction, atol=1e-13 * size * np.linalg.norm(A))
    assert np.linalg.norm(direction) == pytest.approx(1)
    assert direction @ unit(x) <= -depth + 1e-12


def near_the_boundary(seed, cone, block, n, count, widths, complex_=False):
    """Systems, points, depths within a factor of 3 of the points' distances, and those distances."""
    rng = np.random.default_rng(seed)
    A = np.array([narrowed(rng, cone, block, n, widths[i % len(widths)], complex_) for i in range(count)])
    x = unit(rng.normal(size=(count, n)))
    for i in range(0, count, 2):
        x[i] = unit(nearest(cone, A[i], x[i]) + 10 ** rng.uniform(-2, 0) * x[i])
    far = np.array([distance(cone, *pair) for pair in zip(A, x, strict=True)])
    return A, x, np.clip(far * 3 ** rng.uniform(-1, 1.3, count), 1e-3, 0.9), far


@pytest.mark.parametrize(
    ("cone", "block", "n", "complex_"),
    [(SECOND_ORDER, (5,), 4, False), (SECOND_ORDER, (3,), 6, False), (PSD, (3, 3), 4, True)],
)
def test_deep_accepts_only_near_points_and_separates_to_half_the_depth(cone, block, n, complex_):
    A, x, t, far = near_the_boundary(0, cone, block, n, 200, [1, 1e-2, 1e-4], complex_)
    A[:20] = np.random.default_rng(1).normal(size=A[:20].shape)  # often with no solution
    if cone == PSD:
        A = (A + A.conj().swapaxes(1, 2)) / 2
    far[:20] = [distance(cone, *pair) for pair in zip(A[:20], x[:20], strict=True)]
    answers = jax.jit(jax.vmap(functools.partial(oracles.deep, cone=cone)))(A, 7 * x, t)
    assert 15 < answers.accepted.sum() < 170
    for i, (accepted, direction, weights) in enumerate(each(answers)):
        if accepted:
            assert far[i] <= t[i] + 1e-3 and not direction.any()
        else:
            assert_separates(cone, A[i], x[i], direction, weights, t[i] / 2)


def test_second_order_oracle_on_circular_cones_of_any_width():
    """A closed form, which covers the pole of the multiplier (x at a right angle to the axis) and the polar cone."""
    widths, angles = np.meshgrid([0.7, 1e-3, 1e-8, 1e-12], [0, 0.004, 0.03, 1, np.pi / 2, 2, 3, np.pi])
    A = np.array([np.diag([np.tan(np.arcsin(w)), 1, 1]) for w in widths.ravel()])
    x = np.array([[np.cos(a).round(15), np.sin(a).round(15), 0] for a in angles.ravel()])
    far = np.sin(np.clip(angles - np.arcsin(widths), 0, np.pi / 2)).ravel()
    answers = jax.jit(jax.vmap(lambda A, x: oracles.deep(A, x, 0.01, SECOND_ORDER)))(A, x)
    np.testing.assert_array_equal(answers.accepted, far < 0.005)
    for i, (accepted, direction, weights) in enumerate(each(answers)):
        if not accepted:
            assert_separates(SECOND_ORDER, A[i], x[i], direction, weights, far[i] - 0.005)


def test_probabilistic_oracle_errs_less_often_than_it_may():
    A, x, _, far = near_the_boundary(2, PSD, (3, 3), 3, 200, [1, 0.1])
    chosen = np.flatnonzero((far > 0.05) & (far < 0.45))[:46]
    A, x, far = A[chosen], x[chosen], far[chosen]
    # All but the last two are only just too far to be accepted. Those two are too near to be separated.
    t = far * np.append(np.full(len(far) - 2, 0.98), [2.1, 2.1])
    method = oracles.Probabilistic(failure=0.05)
    ask = jax.jit(jax.vmap(lambda A, x, t, key: oracles.deep(A, x, t, PSD, semidefinite=method, key=key)))
    answers = ask(A, x, t, jax.random.split(jax.random.key(0), len(t)))
    assert len(t) > 40 and answers.accepted[-2:].all()
    assert np.mean(answers.accepted[:-2]) <= method.failure
    for i, (accepted, direction, weights) in enumerate(each(answers)):
        if not accepted:
            assert_separates(PSD, A[i], x[i], direction, weights, t[i] / 2)


def test_schedule_keeps_the_chance_of_any_error_below_half_of_delta():
    n, sigma, delta = 5, 1 / 160, 0.1
    p = oracles.failure_schedule(np.arange(1, 100_001), failure=delta, sigma=sigma, unknowns=n)
    assert np.sum(p) * np.log(n) / (sigma / 2) ** 2 == pytest.approx(0.3 * delta * np.pi**2 / 6, rel=1e-4)


def test_interior_and_orthant_oracles_on_a_badly_scaled_product():
    rng, cone = np.random.default_rng(3), {"rows": ORTHANT, "balls": SECOND_ORDER, "matrices": PSD, "none": ORTHANT}
    shapes = {"rows": (2, 3, 4), "balls": (2, 3, 4), "matrices": (2, 2, 2, 4), "none": (0, 4)}
    A = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    A["matrices"] += A["matrices"].swapaxes(1, 2)
    A["rows"][..., 0], A["balls"][:, 0, 0], A["matrices"][..., 0] = 3, 5, 6 * np.eye(2)
    A["rows"][0] *= 1e-30
    x = rng.normal(size=(100, 4)) * [2, 0.5, 0.5, 0.5]
    x[0] = 0

    def ask(x):
        parts = [oracles.deep(A["rows"][i], x, 0.3) for i in range(2)]
        return oracles.interior(A, x, cone), oracles.deep(A["rows"], x, 0.3), oracles.intersect(x, parts)

    inner, deep, joined = jax.tree.map(np.asarray, jax.jit(jax.vmap(ask))(x))
    names = ["rows", "balls", "matrices"]
    inside = [min(lowest(cone[name], A[name] @ point) for name in names) > 0 for point in x]
    np.testing.assert_array_equal(inner.accepted, inside)
    assert 10 < sum(inside) < 90
    for i in np.flatnonzero(~inner.accepted):
        assert all(lowest(cone[name], inner.weights[name][i]) >= -1e-15 for name in names)
        d = sum(transpose(A[name], inner.weights[name][i]) for name in names)
        np.testing.assert_allclose(unit(d), inner.direction[i], atol=1e-14)
        assert d @ x[i] <= 0
    rows = unit(A["rows"].reshape(-1, 4))
    cosines = unit(x[1:]) @ rows.T
    np.testing.assert_array_equal(deep.accepted[1:], cosines.min(1) > -0.3)
    expected = np.where(deep.accepted[1:, None], 0, rows[cosines.argmin(1)])
    np.testing.assert_allclose(deep.direction[1:], expected, atol=1e-15)
    np.testing.assert_array_equal(joined.accepted, deep.accepted)
    np.testing.assert_allclose(joined.direction, deep.direction, atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("cone", "edge", "center"),
    [
        (jc.Nonnegative(), [0, 1, 2], [1, 1, 1]),
        (jc.SecondOrder(), [5, 3, 4], [1, 0, 0]),
        (PSD, [[1, 2], [2, 4]], [[1, 0], [0, 1]]),
    ],
)
def test_the_interior_oracle_refuses_the_boundary_however_it_rounds(cone, edge, center, dtype):
    rng = np.random.default_rng(5)
    x, rest = unit(rng.normal(size=(100, 4))), rng.normal(size=(100, *np.shape(edge), 4))
    for _ in range(2):  # One projection can leave a part along x that is large beside what remains.
        rest = rest - np.einsum("r...n,rn,rm->r...m", rest, x, x)

    interior = jax.jit(jax.vmap(lambda A, x: oracles.interior(A, x, cone)))

    def ask(image):
        A = rest + np.einsum("...,rn->r...n", image, x)
        return interior(A.astype(dtype), x.astype(dtype))

    eps, cut = np.finfo(dtype).eps, ask(edge)
    assert not cut.accepted.any() and np.abs(np.sum(cut.direction * x, 1)).max() < 100 * eps
    np.testing.assert_allclose(np.linalg.norm(cut.direction, axis=1), 1, rtol=1e-5)
    assert ask(edge + 200 * float(eps) * np.array(center)).accepted.all()


def test_the_interior_oracle_accepts_a_small_entry_that_no_sum_rounded():
    assert oracles.interior(np.eye(2), [1.0, 1e-20]).accepted


def test_remark_2_2_only_extreme_rays_count_and_nan_is_never_accepted():
    M = np.array([[-2.0, 3], [3, -2], [0, 1]])
    assert oracles.deep(M, [-1.0, -1.0], 0.75).accepted
    for answer in (oracles.deep(M, [np.nan, 1.0], 0.75), oracles.deep(M * np.nan, [1.0, 1.0], 0.75)):
        assert not answer.accepted and not np.any(answer.direction)


def test_semidefinite_variable():
    X = np.random.default_rng(4).normal(size=(50, 3, 3)) + np.eye(3)
    answers = jax.jit(jax.vmap(lambda X: oracles.deep_variable(X, 0.2)))(X)
    assert 10 < answers.accepted.sum() < 40
    for matrix, (accepted, D, _) in zip((X + X.swapaxes(1, 2)) / 2, each(answers), strict=True):
        depth = lowest(PSD, matrix) / np.linalg.norm(matrix)
        assert accepted == (depth >= -0.2)
        if not accepted:
            np.testing.assert_allclose(np.linalg.eigvalsh(D), [0, 0, 1], atol=1e-14)
            assert np.sum(D * matrix) / np.linalg.norm(matrix) == pytest.approx(depth)


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_update_algorithm_enters_the_cone_and_keeps_the_potential(sigma):
    rng, (i, j) = np.random.default_rng(5), np.triu_indices(3)
    basis = np.zeros((3, 3, 6))
    basis[i, j, range(6)] = basis[j, i, range(6)] = np.where(i == j, 1, 0.5**0.5)
    B = basis
    for _ in range(3):  # along points of the cone, as Lemma 6.1 asks
        v = rng.normal(size=3)
        u = unit(np.linalg.lstsq(B.reshape(9, 6), np.outer(v, v).ravel())[0])
        B = B + (B @ u)[..., None] * u
    factors = rng.normal(size=(20, 3, 3))
    assert all(lowest(PSD, B @ transpose(B, np.outer(v, v))) >= -1e-12 for v in factors[:, 0])  # the lemma itself
    inside = np.linalg.lstsq(B.reshape(9, 6), (factors @ factors.swapaxes(1, 2)).reshape(20, 9).T)[0]
    x = rng.normal(size=(50, 6))
    run = jax.jit(jax.vmap(lambda x, limit: oracles.update(B, x, sigma=sigma, max_steps=limit), (0, None)))
    moved, arrived = map(np.asarray, run(x, 3000 if sigma is None else 30))
    assert arrived.all() and lowest(PSD, np.moveaxis(B @ moved.T, -1, 0)) >= -1e-14
    assert (moved @ inside >= x @ inside - 1e-12).all()
    growth = np.linalg.norm(moved, axis=1) / np.linalg.norm(x, axis=1)
    assert growth.max() <= 1 + (sigma or 0) ** 2 / 8 + 1e-12
    if sigma is None:
        assert not run(x, 3)[1].all()  # the paper's claim that k projections are enough


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oracles.deep(np.eye(2), np.ones(3), 0.1), r"x: got shape \(3,\), expected \(2,\)"),
        (lambda: oracles.deep(np.eye(2), np.ones(2), 0.0), "t: got 0.0"),
        (lambda: oracles.interior(np.eye(2), np.ones(2), jc.Zero()), "expected a cone with an interior"),
        (lambda: oracles.interior(np.eye(2), np.ones(2), PSD), r"expected \(..., k, k, n\)"),
        (lambda: oracles.interior(np.zeros((0, 2)), np.ones(2)), "A: it is empty"),
        (lambda: oracles.deep(np.eye(2), np.ones(2), 0.1, semidefinite="fast"), "expected Direct"),
        (lambda: oracles.deep(np.eye(2), np.ones(2), 0.1, semidefinite=oracles.Probabilistic()), "key: Probabilistic"),
        (lambda: oracles.Probabilistic(failure=0), "failure: got 0"),
        (lambda: oracles.Probabilistic(condition=0.5), "condition: got 0.5"),
        (lambda: oracles.update(jnp.ones((4, 2, 2, 3)), np.ones(3)), "for one matrix"),
        (lambda: oracles.intersect(np.ones(2), []), "at least one Separation"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
