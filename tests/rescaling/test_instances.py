"""The generators give the widths and margins that they promise."""

import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import instances
from tests.common import unit
from tests.rescaling.checks import ORTHANT, PSD, SECOND_ORDER, lowest, second_order_width, transpose, width_and_center

KEY = jax.random.key(0)
CONE, SHAPE = (ORTHANT, SECOND_ORDER, PSD, ORTHANT), ((2, 4), 5, (3, 3), 0)
RHO = 0.01


@pytest.fixture(scope="module")
def systems():
    feasible = [make(KEY, SHAPE, 4, RHO, CONE, dtype=complex) for make in (instances.with_margin, instances.with_width)]
    return jax.device_get([*feasible, instances.infeasible(KEY, SHAPE, 4, CONE, dtype=complex)])


def dual_vectors(A):
    """Aᵀq for many primitive idempotents q of a Hermitian block, those of its columns' frames among them."""
    rng = np.random.default_rng(0)
    v = unit(rng.normal(size=(2000, 3)) + 1j * rng.normal(size=(2000, 3)))
    for _ in range(200):  # uphill on ‖Aᵀq‖, in both senses
        d = np.einsum("ri,ijn,rj->rn", v[:20].conj(), A, v[:20]).real
        v[:20] = np.linalg.eigh(np.einsum("ijn,rn->rij", A, d))[1][..., -1]
    return np.einsum("ri,ijn,rj->rn", v.conj(), A, v).real


def test_with_margin_is_normalised_and_has_that_margin_and_width(systems):
    (rows, ball, matrix, empty), center = systems[0]
    assert (rows.dtype, ball.dtype, matrix.dtype, empty.shape) == (float, float, complex, (0, 4))
    np.testing.assert_allclose(np.linalg.norm(rows, axis=-1), 1)
    for cone, leaf in zip(CONE, (rows, ball, matrix), strict=False):
        assert lowest(cone, leaf @ center) == pytest.approx(RHO)
    assert width_and_center(rows.reshape(-1, 4))[0] == pytest.approx(RHO)
    assert second_order_width(ball) == pytest.approx(RHO)
    # The hull of the Aᵀq comes within ρ of the origin, so no point has a larger margin, nor any ball a larger radius.
    d = dual_vectors(matrix)
    assert np.linalg.norm(d, axis=1).max() == pytest.approx(1)
    assert width_and_center(d)[0] == pytest.approx(RHO, rel=1e-4)


def test_with_width_keeps_the_solutions_and_changes_the_margin(systems):
    (plain, center), (sheared, same_center) = systems[:2]
    np.testing.assert_array_equal(center, same_center)
    assert second_order_width(sheared[1]) == pytest.approx(RHO)
    assert lowest(PSD, sheared[2] @ center) != pytest.approx(RHO, rel=0.01)
    points = center + 2 * RHO * np.random.default_rng(1).normal(size=(200, 4))
    inside = [[lowest(PSD, A[2] @ x) > 0 for x in points] for A in (plain, sheared)]
    assert inside[0] == inside[1] and 10 < sum(inside[0]) < 190


def test_infeasible_comes_with_its_proof(systems):
    A, y = systems[2]
    assert all(lowest(cone, leaf) > 0 for cone, leaf in zip(CONE[:3], y, strict=False))
    assert y[0].sum() + np.sqrt(2) * y[1][0] + np.trace(y[2]).real == pytest.approx(1)
    np.testing.assert_allclose(sum(map(transpose, A, y)), 0, atol=1e-15)
    assert np.linalg.matrix_rank(A[0].reshape(-1, 4)) == 4


def test_tubes_in_float32():
    radii = np.array([0.1, 1e-3], np.float32)
    with jax.numpy_dtype_promotion("strict"):
        A, y = map(np.asarray, jax.vmap(lambda r: instances.tube(KEY, 10, 5, r, dtype=np.float32))(radii))
    assert A.dtype == np.float32 and (y > 0).all()
    np.testing.assert_allclose(np.linalg.norm(A, axis=-1), 1, rtol=1e-6)
    np.testing.assert_allclose(np.einsum("rm,rmn->rn", y, A), 0, atol=1e-6)
    across = np.linalg.norm(A[..., :-1], axis=-1).max(1)
    assert (across <= radii).all() and (across > radii / 2).all() and (A[:, :-1, -1] * A[:, -1:, -1] < 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: instances.with_width(KEY, 5, 1, 0.1), "unknowns: got 1"),
        (lambda: instances.with_width(KEY, 1, 3, 0.1), "a half-space"),
        (lambda: instances.with_margin(KEY, 5, 3, 2), "margin: got 2"),
        (lambda: instances.with_margin(KEY, (2, 3), 3, 0.1, PSD), r"expected \(..., k, k\)"),
        (lambda: instances.infeasible(KEY, 5, 3, jc.Zero()), "a cone with an interior"),
        (lambda: instances.infeasible(KEY, 5.0, 3), "shape: got 5.0"),
        (lambda: instances.tube(KEY, 5, 3, 0.1, dtype=int), "dtype: got int"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
