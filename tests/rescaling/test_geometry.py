"""Rescalings, widths and radii against closed forms, NumPy and Qhull."""

import jax
import numpy as np
import pytest
import scipy.spatial

import jaxcone as jc
from jaxcone import geometry
from tests.common import unit
from tests.rescaling.checks import ORTHANT, PSD, SECOND_ORDER, narrowed, second_order_width, width_and_center


def test_one_rescaling():
    rng = np.random.default_rng(0)
    A, x = {"rows": rng.normal(size=(4, 3)), "matrix": 1j * rng.normal(size=(2, 2, 3))}, rng.normal(size=3)
    stretched, by_row = jax.jit(lambda A: (geometry.rescale(A, x), geometry.rescale_by_row(A["rows"], 2)))(A)
    for name in A:
        np.testing.assert_allclose(stretched[name], A[name] @ (np.eye(3) + np.outer(x, x) / (x @ x)))
    a = unit(A["rows"][2])
    np.testing.assert_allclose(by_row, unit(A["rows"] @ (np.eye(3) - np.outer(a, a) / 2)))


def test_widths_of_the_standard_cones():
    assert geometry.cone_width(ORTHANT, np.zeros(9)) == pytest.approx(width_and_center(np.eye(9))[0])
    assert geometry.cone_width(SECOND_ORDER, np.zeros(7)) == pytest.approx(np.sin(np.pi / 4))
    assert geometry.cone_width(SECOND_ORDER, np.zeros(1)) == 1
    assert geometry.cone_width(PSD, np.zeros((4, 4))) == 0.5
    assert geometry.cone_width([PSD, SECOND_ORDER], [np.zeros((3, 3)), np.zeros((3, 5))]) == pytest.approx(1 / 3)
    assert geometry.cone_width([ORTHANT, jc.Zero()], [np.zeros(2), np.zeros(1)]) == 0


def test_second_order_width():
    rng = np.random.default_rng(1)
    A = np.array([narrowed(rng, SECOND_ORDER, (5,), 3, width) for width in [1, 0.1, 1e-3] * 3] + [np.eye(5, 3, -1)] * 2)
    expected = [*map(second_order_width, A[:-2]), 0, 1e-10]
    A[-1] = np.diag([1e-10, 1, 1, 0, 0])[:, :3] @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda A: geometry.width(A, SECOND_ORDER)))(A), expected, rtol=1e-5)


def test_proposition_7_5():
    """With two rows the distance to infeasibility is a singular value, or the norm of a row."""
    A = np.random.default_rng(2).normal(size=(12, 2, 2)) * [[1], [5]]
    left, singular, _ = np.linalg.svd(A)
    distances = np.where(left[:, 0, 1] * left[:, 1, 1] > 0, singular[:, 1], np.linalg.norm(A, axis=-1).min(-1))
    conditions = np.linalg.norm(A, 2, axis=(1, 2)) / distances

    def measure(A, condition):
        bounds = geometry.width_bound(A), geometry.width_bound(A, condition=condition)
        return geometry.width(A), *bounds, *geometry.condition_bounds(A)

    width, sharp, printed, lower, upper = map(np.asarray, jax.jit(jax.vmap(measure))(A, conditions))
    np.testing.assert_allclose(width, [width_and_center(system)[0] for system in A], rtol=1e-9)
    np.testing.assert_allclose(printed, 1 / np.sqrt(2) / conditions)
    slack = 1 + 1e-8
    assert (printed <= sharp * slack).all() and (sharp <= width * slack).all()
    assert (lower <= conditions * slack).all() and (conditions <= upper * slack).all()
    assert (upper <= np.sqrt(2) * lower * slack).all()


def test_inscribed_radius_agrees_with_qhull():
    points = np.random.default_rng(3).normal(size=(20, 9, 3))
    points[0, 5:] = points[0, :4]
    points[1] = [*(np.indices((2, 2, 2)).reshape(3, -1).T - 0.5), [0, 0, 0]]
    expected = [max(-scipy.spatial.ConvexHull(own).equations[:, -1].max(), 0) for own in points]
    points[-1, :, 0], expected[-1] = 0, 0
    assert 0 in expected[:-1] and expected[1] == 0.5
    np.testing.assert_allclose(jax.jit(jax.vmap(geometry.inscribed_radius))(points), expected, atol=1e-14)
    assert jax.jit(geometry.inscribed_radius)(np.array([[-2.0], [0.5], [3]])) == 2
    assert geometry.inscribed_radius(np.eye(2)) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: geometry.rescale(np.eye(2), np.ones(3)), r"direction: got shape \(3,\), expected \(2,\)"),
        (lambda: geometry.rescale_by_row(np.eye(2), 2), "one of the 2 rows"),
        (lambda: geometry.width(np.ones((2, 2, 2)), PSD), "width_bound takes any cone"),
        (lambda: geometry.condition_bounds(np.eye(2), jc.Zero()), "with an interior"),
        (lambda: geometry.inscribed_radius(np.ones((40, 20))), "1.4e\\+11 planes"),
        (lambda: geometry.inscribed_radius(np.ones(3)), r"expected \(m, n\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
