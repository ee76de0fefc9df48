"""`find_feasible` as a user meets it: the default, every cone, padding, precision and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.methods import InteriorPoint, Perceptron, PerceptronVonNeumann, SmoothPerceptron, VonNeumann, WorkingSet
from tests.common import each, stack, unit
from tests.feasibility import systems
from tests.feasibility.systems import assert_certificate, assert_point

M, N = 60, 8
ALL = np.ones(M, bool)


@jax.jit
@jax.vmap
def _default(A, mask, max_steps):
    return jc.find_feasible(A, mask=mask, max_steps=max_steps, history=120)


def default(A, mask=ALL, max_steps=1000):
    """One instance, beside a neighbour that it must not disturb."""
    neighbour = systems.of_width(np.random.default_rng(0), M, N, 1e-5)
    result, other = each(_default(np.stack([A, neighbour]), np.stack([mask, ALL]), np.array([max_steps, 1000])))
    assert_point(other, neighbour)
    assert all(np.isfinite(leaf).all() for leaf in (result.x, result.certificate, result.residual))
    return result


def test_the_default_settles_every_width_in_a_bounded_number_of_steps():
    rng = np.random.default_rng(1)
    for rho in np.repeat(10.0 ** -np.arange(1, 8), 3):
        A = systems.of_width(rng, M, N, rho)
        result = default(A)
        assert_point(result, A)
        assert result.steps < 80 and not result.certificate.any()
        A = np.vstack([A[:-1], -unit(A.sum(0))])
        result = default(A)
        assert_certificate(result, A)
        assert result.steps < 80
        np.testing.assert_array_equal(result.history["step"][: result.steps + 1], np.arange(result.steps + 1))
        np.testing.assert_allclose(result.history["residual"][result.steps], result.residual, atol=1e-12)


def test_a_cone_with_no_interior_gets_a_certificate():
    rng = np.random.default_rng(2)
    for _ in range(5):
        A = systems.upright(rng, M, N, 0.1)
        A[:2] = np.eye(N)[1], -np.eye(N)[1]
        A = A @ systems.rotation(rng, N)
        assert_certificate(default(A), A)


def test_the_scale_of_the_rows_does_not_matter():
    rng = np.random.default_rng(3)
    A, sizes = systems.of_width(rng, M, N, 1e-2), 10.0 ** rng.uniform(-140, 140, (M, 1))
    for factor in (sizes, 1e-250, 1e250):
        result = default(factor * A)
        assert result.ok and (A @ result.x > 0).all() and result.steps == default(A).steps
    A, sizes = unit(rng.normal(size=(M, N))), 10.0 ** rng.uniform(-8, 8, M)
    result = default(sizes[:, None] * A)
    assert result.status == jc.Status.INFEASIBLE and abs(result.certificate.sum() - 1) < 1e-12
    assert np.linalg.norm(result.certificate @ (sizes[:, None] * A)) <= 1e-8 * (result.certificate @ sizes)


def test_unknowns_in_small_units_are_not_taken_for_infeasibility():
    rng = np.random.default_rng(4)
    for _ in range(3):
        A = systems.of_width(rng, M, N, 1e-2) * 10.0 ** np.linspace(-12, 0, N)
        result = default(A)
        assert result.ok and (A @ result.x > 0).all()


def test_a_zero_row_is_its_own_certificate():
    A = systems.of_width(np.random.default_rng(5), M, N, 0.1)
    A[7] = 0
    for result in default(A), jc.find_feasible(A, method=Perceptron()):
        assert result.status == jc.Status.INFEASIBLE and result.steps == 0 and result.residual == 0
        np.testing.assert_array_equal(result.certificate, np.eye(M)[7])
    assert default(A, np.arange(M) != 7).ok


def test_padding_may_hold_anything():
    rng, mask = np.random.default_rng(6), np.arange(M) % 3 > 0
    for A in systems.of_width(rng, M, N, 1e-6), unit(rng.normal(size=(M, N))):
        padded = A.copy()
        padded[~mask] = rng.choice([np.nan, np.inf, 0, 1], (20, 1))
        result = default(padded, mask)
        assert not result.certificate[~mask].any()
        if result.ok:
            assert_point(result, A[mask])
        else:
            assert_certificate(result, A)
    nothing = default(padded, ~ALL)
    assert nothing.ok and nothing.margin == np.inf and nothing.steps == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_values_are_a_status(bad):
    A = np.ones((M, N))
    A[3, 2] = bad
    result = default(A)
    assert result.status == jc.Status.INVALID_INPUT and result.steps == 0 and np.isnan(result.margin)
    with pytest.raises(jc.SolveError, match="INVALID_INPUT"):
        result.raise_if_failed()


@pytest.mark.parametrize("limit", [0, 10, 50])
def test_the_step_limit_covers_both_stages(limit):
    A = systems.of_width(np.random.default_rng(7), M, N, 1e-7)
    result = default(A, max_steps=limit)
    assert result.status == jc.Status.MAX_STEPS and result.steps == limit
    np.testing.assert_allclose(result.margin, (A @ result.x).min())
    np.testing.assert_allclose(result.residual, np.linalg.norm(result.certificate @ A))


def test_float32():
    rng = np.random.default_rng(8)
    widths = [1e-1, 1e-2, 1e-3, 2e-4, -1e-1, -1e-3]
    batch = np.stack([systems.of_width(rng, M, N, abs(rho)) for rho in widths]).astype(np.float32)
    batch[4:, 0] = -unit(batch[4:].sum(1))
    with jax.numpy_dtype_promotion("strict"):
        results = jax.vmap(jc.find_feasible)(batch)
    assert {leaf.dtype for leaf in (results.x, results.certificate, results.margin)} == {np.dtype(np.float32)}
    for result, A, rho in zip(each(results), batch, widths, strict=True):
        if rho > 0:
            assert_point(result, A, slack=1e-6)
        else:
            assert_certificate(result, A, tol=1e-4, slack=1e-6)


CONE = systems.MIXED | {"equal": jc.Zero(), "none": jc.Nonnegative()}


@pytest.mark.parametrize("method", [None, VonNeumann()])
def test_products_with_equalities_and_a_hermitian_block(method):
    rng, batch = np.random.default_rng(9), []
    for rho, cut in [(0.1, False), (0.1, True), (1e-5, False)][: 3 if method is None else 2]:
        A = systems.mixed(rng, rho)
        axis = np.linalg.lstsq(A["matrix"].reshape(16, 6), np.eye(4).ravel())[0]
        row = rng.normal(size=6)
        row = axis if cut else row - axis * (row @ axis) / (axis @ axis)
        twist = np.linalg.qr(rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)))[0]
        A["matrix"] = np.einsum("ij,jkn,lk->iln", twist, A["matrix"], twist.conj())
        batch.append(A | {"equal": np.stack([row, 2 * row, 0 * row]), "none": np.zeros((0, 6))})
    results = each(jax.vmap(lambda A: jc.find_feasible(A, CONE, method=method))(stack(batch)))
    for index, (result, A) in enumerate(zip(results, batch, strict=True)):
        (assert_certificate if index == 1 else assert_point)(result, A, CONE)


def test_an_equality_is_not_broken_to_gain_a_margin():
    """a·x = 0 and a·x > 0, where rounding leaves a·x at about ±1e-17."""
    rows = np.random.default_rng(10).normal(size=(40, 1, 5))
    solve = jax.vmap(lambda a: jc.find_feasible((a, 3 * a), (jc.Zero(), jc.Nonnegative()), method=VonNeumann()))
    results = solve(rows)
    assert (results.status == jc.Status.INFEASIBLE).all()
    np.testing.assert_allclose(results.certificate[0], -3)


def test_a_working_set_and_more_unknowns_than_rows():
    rng = np.random.default_rng(11)
    tall = np.stack([systems.of_width(rng, 300, 4, 1e-4), unit(rng.normal(size=(300, 4)))])
    point, proof = each(jax.vmap(lambda A: jc.find_feasible(A, method=WorkingSet()))(tall))
    assert_point(point, tall[0])
    assert_certificate(proof, tall[1])
    wide = systems.of_width(rng, 6, 4, 1e-6) @ np.linalg.qr(rng.normal(size=(20_000, 4)))[0].T
    assert_point(jc.find_feasible(wide, method=InteriorPoint()), wide)


def test_lists_of_integers_and_no_derivative():
    method = SmoothPerceptron()
    assert_point(jc.find_feasible([[2, 1], [-2, 1]], method=method), np.array([[2, 1], [-2, 1]]))
    slope = jax.grad(lambda A: jc.find_feasible(A, method=method).x.sum())(jnp.array([[2.0, 1], [-2, 1]]))
    assert not slope.any()


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ((1.0,), {}, ValueError, "A: got a scalar"),
        ((np.ones((3, 0)),), {}, ValueError, "at least one unknown"),
        (("text",), {}, TypeError, "A: got str"),
        ((np.ones((3, 2), complex),), {}, TypeError, "expected real"),
        ((np.ones((3, 2, 4)), jc.PSD()), {}, ValueError, r"expected \(..., k, k, n\)"),
        ((np.ones((3, 2)), jc.PSD), {}, TypeError, "not an instance"),
        (({"a": np.eye(2)}, {"b": jc.Zero()}), {}, ValueError, "A: got the structure"),
        (([np.eye(2), np.eye(3)], [jc.Zero(), jc.Zero()]), {}, ValueError, r"A\[1\]: .* last axis of 2"),
        ((np.eye(2),), {"mask": [True]}, ValueError, r"mask: got shape \(1,\), expected \(2,\)"),
        ((np.eye(2),), {"mask": [0.5, 1.0]}, TypeError, "expected booleans"),
        ((np.eye(2),), {"method": "smooth"}, TypeError, r"SmoothPerceptron\(\).*InteriorPoint\(\)"),
        ((np.eye(2),), {"method": Perceptron}, TypeError, "not an instance"),
        ((np.eye(2),), {"tol": -1}, ValueError, "tol"),
        ((np.eye(2),), {"max_steps": 1.5}, ValueError, "max_steps"),
    ],
)
def test_mistakes_raise(arguments, options, error, words):
    with pytest.raises(error, match=words):
        jc.find_feasible(*arguments, **options)


def test_gamma_must_exceed_one():
    with pytest.raises(ValueError, match="gamma"):
        PerceptronVonNeumann(gamma=1)


def test_the_default_on_a_large_orthant_settles_in_newtons_stage():
    """A thin cone, one closed by as little, rows in all directions, and a cone with an idle unknown."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4, 600, 30))
    A[:, 29] = -rng.uniform(0.1, 1, 29) @ A[:, :29]
    A[..., 0] = np.where(np.arange(600) < 30, np.array([[1e-5], [-1e-5], [1], [1e-4]]), np.abs(A[..., 0]))
    A[2], A[3, :, 1] = rng.normal(size=(600, 30)), 0
    A = A @ np.linalg.qr(rng.normal(size=(30, 30)))[0]
    result = jax.device_get(jax.vmap(jc.find_feasible)(A))
    assert result.status.tolist() == [jc.Status.SOLVED, *[jc.Status.INFEASIBLE] * 2, jc.Status.SOLVED]
    assert (np.einsum("rmn,rn->rm", A, result.x)[[0, 3]] > 0).all() and (result.steps < 48).all()
    y = result.certificate[1:3]
    assert (y >= 0).all() and np.abs(np.einsum("rm,rmn->rn", y, A[1:3])).max() < 1e-8 * y.sum(1).min()
