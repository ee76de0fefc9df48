import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcone as jc
from jaxcone.core.selection import leaders
from jaxcone.methods import InteriorPoint, WorkingSet
from tests.balls.cases import check_ball, check_slab, pad
from tests.common import each


def test_tall_linear_programs_of_every_outcome():
    rng = np.random.default_rng(0)
    A, c, b = rng.normal(size=(1500, 6)), rng.normal(size=6), 1 + rng.random(1500)
    open_A, far = np.c_[-np.abs(A[:, 0]), A[:, 1:]], A @ (5 * rng.normal(size=6) * [1, 0, 0, 1, 1, 1])
    cases = [
        (c, A, b),
        (c, A, b + far),
        (c, A, np.where(np.arange(1500) % 2, np.inf, b)),
        (c + 9 * np.eye(6)[0], open_A, b),
        (0 * c, A, 1e-3 * b + far),
        (c, A, b - 1.6),
        (-np.eye(6)[0], open_A, b),
    ]

    equality = np.array([[0, 1, 1, 0, 0, 0.0]])

    def call(c, A, b):
        return jc.solve(
            jc.Program(c, (A, equality), (b, np.zeros(1)), (jc.Nonnegative(), jc.Zero())), method=WorkingSet(size=24)
        )

    solutions = each(jax.jit(jax.vmap(call))(*map(np.stack, zip(*cases, strict=True))))
    for solution, (c, A, b) in zip(solutions, cases, strict=True):
        peer = linprog(c, A[b < np.inf], b[b < np.inf], equality, [0], bounds=(None, None))
        assert solution.status == {0: jc.Status.SOLVED, 2: jc.Status.INFEASIBLE, 3: jc.Status.UNBOUNDED}[peer.status]
        if peer.status == 0:
            np.testing.assert_allclose(solution.value, peer.fun, atol=1e-6)
            assert np.all(A @ solution.x <= b + 1e-6)
    assert np.count_nonzero(solutions[0].y[0]) <= 24 and solutions[0].steps > 1


def test_a_stack_of_second_order_cones():
    rng = np.random.default_rng(0)
    instance = pad(rng.normal(size=(140, 6)) + 9.0 * (np.arange(140) < 30)[:, None], rng.random(140))
    method = WorkingSet(InteriorPoint(), size=16, fallback=False)
    ball = jc.enclosing_ball(*instance[:2], mask=instance[2], method=method)
    assert ball.ok and ball.steps > 1
    check_ball(ball, *instance, 1e-8)


def test_the_interior_point_method_on_slabs():
    X = np.random.default_rng(0).normal(size=(60, 3))
    y = np.sign(X[:, 0])
    result = jc.svm(X, y, method=InteriorPoint())
    assert result.ok
    check_slab(result, X, y, np.ones(60, bool), 1e-8)
    assert jc.svm(X[::-1], y, method=InteriorPoint()).status == jc.Status.INFEASIBLE


def test_leaders_hold_the_best_score():
    scores = np.random.default_rng(0).normal(size=(50, 103))
    chosen = np.asarray(jax.jit(jax.vmap(lambda row: leaders(row, 10)))(scores))
    for row, picks in zip(scores, chosen, strict=True):
        np.testing.assert_array_equal(row[picks], [row[start::10].max() for start in range(10)])


def test_bad_settings_raise():
    with pytest.raises(TypeError, match="inner"):
        WorkingSet(InteriorPoint)
    with pytest.raises(ValueError, match="size"):
        WorkingSet(size=1)
