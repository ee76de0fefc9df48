"""`MultiplicativeWeights` on balls and hulls: the paper's oracles, and results that hold whatever the status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import cones
from jaxcone.methods import MultiplicativeWeights
from jaxcone.multiplicative_weights.ball_game import BallGame
from jaxcone.multiplicative_weights.hull_game import HullGame, HullMove
from tests.balls.cases import awkward_clouds, check_ball, check_slab, pad, stack
from tests.common import each


def test_the_ball_oracle_is_formula_20():
    rng = np.random.default_rng(0)
    points, radii, mean = rng.normal(size=(9, 3)), rng.random(9), rng.normal(size=3)
    slack = np.c_[2 - radii, mean - points][1:]
    weights = np.asarray(jax.jit(cones.softmax)(jc.SecondOrder(), -1.7 * slack))
    pull, game = weights[:, 1:].sum(0), jax.jit(BallGame.of, static_argnames="schedule")
    game = game(points, radii, np.ones(9, bool), schedule="paper")
    play, outcomes = jax.jit(lambda alpha: game.play(jnp.asarray(mean), 1.7, alpha)), set()
    for alpha in np.linspace(1, 4, 30):
        center, reply = points[0] + (alpha - radii[0]) * pull / np.linalg.norm(pull), jax.device_get(play(alpha))
        np.testing.assert_allclose(reply.point, center, rtol=1e-12)
        assert reply.separated == (np.sum(np.c_[alpha - radii, center - points][1:] * weights) < 0)
        outcomes.add(bool(reply.separated))
    assert outcomes == {True, False}


def test_the_slab_oracle_is_formula_26():
    rng = np.random.default_rng(0)
    points, signs, w, offsets = rng.normal(size=(9, 3)), np.sign(np.arange(9) - 3.5), rng.normal(size=3), [0.3, -0.2]
    weights = np.exp(-0.5 * (signs * (points @ w) - np.where(signs > 0, *offsets)))
    weights /= weights.sum()
    pull, reach = (weights * signs) @ points, np.linalg.norm(points, axis=1).max()
    game = jax.jit(HullGame.of, static_argnames="balanced")(points, signs, balanced=False)
    mean = HullMove(w, np.array(offsets), np.ones(9), np.ones(3))
    play, outcomes = jax.jit(lambda alpha: game.play(mean, 0.5, -alpha)), set()
    for alpha in np.linspace(0, 2 * reach, 30):
        first, reply = reach if weights @ signs <= 0 else alpha - reach, jax.device_get(play(alpha))
        np.testing.assert_allclose(reply.point.normal, pull / np.linalg.norm(pull), rtol=1e-12)
        np.testing.assert_allclose(reply.point.offsets, [first, alpha - first], atol=1e-12)
        assert reply.separated == (np.linalg.norm(pull) < weights @ np.where(signs > 0, first, alpha - first))
        outcomes.add(bool(reply.separated))
    assert outcomes == {True, False}


def test_the_defaults_reach_the_size_of_the_papers_errors():
    points = np.random.default_rng(0).normal(size=(2**13, 64)).astype(np.float32)
    ball = jc.enclosing_ball(points, method=MultiplicativeWeights())
    assert ball.status == jc.Status.INACCURATE and ball.radius.dtype == np.float32
    check_ball(ball, points, np.zeros(2**13), np.ones(2**13, bool), 0.0024)


@pytest.mark.parametrize("early_stopping", [False, True])
def test_the_papers_ball_method(early_stopping):
    rng = np.random.default_rng(0)
    arguments = stack([pad(X, rng.random(len(X))) for X in awkward_clouds(0, 1)])
    method = MultiplicativeWeights(schedule="paper", early_stopping=early_stopping, stall=1e-3)
    tol = 1e-8 if early_stopping else 0.05
    call = jax.vmap(lambda X, radii, mask: jc.enclosing_ball(X, radii, mask=mask, method=method, tol=tol))
    for ball, X, radii, mask in zip(each(call(*arguments)), *arguments, strict=True):
        assert np.max(np.linalg.norm(X - ball.center, axis=1)[mask] + radii[mask]) <= ball.radius
        assert ball.ok == (ball.radius - ball.lower_bound <= tol * ball.radius)
        assert ball.ok or (early_stopping and ball.status == jc.Status.INACCURATE)
        exact = jax.jit(jc.enclosing_ball)(X, radii, mask=mask)
        assert ball.lower_bound <= exact.radius and exact.lower_bound <= ball.radius


@pytest.mark.parametrize(("schedule", "tol"), [("adaptive", 1e-3), ("paper", 0.2)])
def test_slabs(schedule, tol):
    X = np.random.default_rng(0).normal(size=(60, 3))
    y, method = np.sign(X[:, 0]), MultiplicativeWeights(schedule=schedule, early_stopping=False)
    call = jax.jit(lambda X, steps: jc.svm(X, y, method=method, tol=tol, max_steps=steps))
    apart = X + np.outer(y, [1, 0, 0])
    result = call(apart, 10**6)
    assert result.ok
    check_slab(result, apart, y, np.ones(60, bool), tol)
    early = call(apart, 3)
    assert early.status == jc.Status.MAX_STEPS and 0 < early.margin <= result.margin_bound
    assert np.min(y * early.decision(apart)) >= 1 - 1e-14 and early.margin_bound >= result.margin
    assert call(X[::-1], 100).status == jc.Status.INFEASIBLE
