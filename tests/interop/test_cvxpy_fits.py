"""Least squares whose normal equations have lost every digit."""

import functools

import jax
import numpy as np
import pytest

pytest.importorskip("cvxpy")

import cvxpy as cp
import scipy.sparse

from jaxcone.interop.cvxpy import JaxconeSolver, layer

K = np.arange(21.0)
DATES, CURVE = np.c_[1.7e9 + K, K**0], (K - 8) ** 2 / 10 + np.sin(K)


def fit(F, g, constraints=lambda x: [], **options):
    x = cp.Variable(F.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g)), constraints(x))
    problem.solve(solver=JaxconeSolver(**options))
    return problem, x.value


@pytest.mark.parametrize(("F", "g"), [(DATES, K / 2), (DATES, CURVE), (np.vander(2000 + K, 3), CURVE)])
def test_raw_dates_give_the_fit_of_centred_ones(F, g):
    centred, squares, *_ = np.linalg.lstsq(np.vander(K - 10, F.shape[1]), g)
    problem, x = fit(F, g)
    assert problem.status == cp.OPTIMAL and x[0] == pytest.approx(centred[0], rel=1e-6)
    assert problem.value == pytest.approx(squares[0], rel=1e-6, abs=1e-9)


def test_a_limit_on_the_slope_has_its_dual():
    problem, x = fit(DATES, K / 2, lambda x: [x[0] <= 0.25])
    assert x[0] == pytest.approx(0.25) and problem.value == pytest.approx(770 / 16)
    assert problem.constraints[0].dual_value == pytest.approx(770 / 2, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_value_far_from_the_optimum_is_no_answer():
    try:
        value = fit(DATES, K / 2, substitute=False)[0].value
    except cp.SolverError as error:
        assert "no more progress" in str(error)
    else:
        assert value < 1e-4


def test_a_layer_fits_each_instance_in_its_own_unknowns_with_the_right_gradient():
    F, g, x = cp.Parameter((21, 2)), cp.Parameter(21), cp.Variable(2)
    solve = layer(cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g))), [F, g], [x])
    slopes = jax.vmap(jax.value_and_grad(lambda g, F: solve(F, g).variables[0][0]), (None, 0))
    slope, gradient = slopes(K / 2, np.array([DATES, np.c_[K, K**0]]))
    np.testing.assert_allclose(slope, 0.5, rtol=1e-6)
    np.testing.assert_allclose(gradient, [(K - 10) / 770] * 2, atol=1e-8)


def test_a_sparse_layer_substitutes_only_what_is_safe():
    x, g = cp.Variable(300), cp.Parameter(3150)
    for block, unknowns in ((np.c_[K, K**0], 300), (DATES, 3450)):
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(scipy.sparse.block_diag([scipy.sparse.coo_array(block)] * 150) @ x - g))
        )
        program = functools.partial(layer(problem).program, sparse=True)
        assert jax.eval_shape(program, np.zeros(3150)).c.shape == (unknowns,)
