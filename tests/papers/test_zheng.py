"""Zheng, Varvitsiotis, Tan and Lin: the script, and the methods of §4 and §5 against plain NumPy."""

import math

import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.methods import MultiplicativeWeights
from tests.papers.running import quick

PAPER, STEPS, ROOT2 = MultiplicativeWeights(schedule="paper"), 3000, math.sqrt(2)


def test_the_tables_at_the_smallest_size(tmp_path):
    rows = quick("zheng", tmp_path, 2)
    assert [rows[2][:2], rows[5][:2]] == [["1024 × 64", "0.0019"], ["1024 × 64", "0.0004"]]
    for _, _, *cells, _ in (rows[2], rows[5]):
        constant, paper, adaptive, centroid = (float(cell.split()[0]) for cell in cells)
        assert 1e-5 < adaptive <= 0.002 < paper < 0.1 and constant < centroid


def literal_search(low, high, count, oracle, objective, steps):
    """§3's search with §5's early stopping, for a minimum. It gives the α of each step, and the best f."""
    alphas, best = [], np.inf
    while True:
        third = (high - low) / 3
        alpha, T, total, t, values, calm = low + third, count(third), 0, 0, [], 0
        while True:
            alphas.append(alpha)
            if len(alphas) > steps:
                return alphas, best
            point = oracle(total, t, alpha, T)
            if t:
                values.append(objective(total / t))
                best = min(best, values[-1])
                calm = calm + 1 if len(values) > 1 and abs(values[-1] - values[-2]) < 1e-4 * abs(values[-2]) else 0
            if point is None:
                low = alpha
                break
            if values and (values[-1] < alpha or calm == 10 or t == T):
                high = min(alpha + third, values[-1])
                break
            total, t = total + point, t + 1


def assert_same_search(history, alphas):
    """The calls work in their own units, so α is compared with its first value."""
    ours = np.asarray(history["alpha"])[: len(alphas)]
    assert len(set(alphas)) > 3
    np.testing.assert_allclose(ours / ours[0], np.array(alphas) / alphas[0], rtol=1e-8)


def test_the_ball_method_is_the_printed_one():
    """Theorem 4's D, width, count and oracle, with the weights formed in the second-order cones."""
    X = np.random.default_rng(0).normal(size=(200, 64))
    D, log_rank = np.linalg.norm(X - X[0], axis=1).max(), math.log(2 * len(X) - 2)

    def oracle(total, t, alpha, T):
        tails = (total - t * X[1:]) if t else np.zeros_like(X[1:])
        lengths = np.linalg.norm(tails, axis=1, keepdims=True)
        exponents = math.sqrt(log_rank / T) / (3 * D / ROOT2) * lengths / ROOT2
        # The heads of the losses are all tα, which the trace divides out.
        trace = 2 * np.cosh(exponents).sum()
        w = -ROOT2 * np.sinh(exponents) * tails / np.maximum(lengths, 1e-300) / trace
        u = X[0] + alpha * w.sum(0) / max(np.linalg.norm(w.sum(0)), 1e-300)
        assert (alpha + np.linalg.norm(u - X, axis=1)).max() / ROOT2 <= 3 * D / ROOT2
        return u if np.sum(w * (u - X[1:])) + alpha / ROOT2 >= 0 else None

    def radius(center):
        return np.linalg.norm(X - center, axis=1).max()

    ball = jax.jit(lambda X: jc.enclosing_ball(X, method=PAPER, max_steps=STEPS, history=STEPS + 1))(X)
    count = lambda slack: math.ceil(36 * D**2 * log_rank / slack**2)  # noqa: E731
    alphas, best = literal_search(D / 2, D, count, oracle, radius, int(ball.steps))
    assert_same_search(ball.history, alphas)
    assert ball.radius == pytest.approx(best, rel=1e-9)


def test_the_slab_method_is_the_printed_one():
    """Theorem 7's D, width, count and oracle, on points that are centred already."""
    rng = np.random.default_rng(0)
    X, signs = rng.normal(size=(50, 8)), np.repeat([1, -1], [20, 30])
    X[:, 0] = signs * (np.abs(X[:, 0]) + 1)
    X -= X.mean(0)
    D, log_rank = np.linalg.norm(X, axis=1).max(), math.log(len(X))

    def slack(y):
        return signs * (X @ y[2:]) - np.where(signs > 0, *y[:2])

    def oracle(total, t, alpha, T):
        p = np.exp(-math.sqrt(log_rank / T) / (2 * D) * slack(total if t else np.zeros(10)))
        first, pull = D if p @ signs <= 0 else -alpha - D, (p * signs) @ X
        y = np.r_[first, -alpha - first, pull / np.linalg.norm(pull)]
        assert np.abs(slack(y)).max() <= 2 * D
        return y if p @ slack(y) >= 0 else None

    def negated_width(y):
        heights = X @ y[2:] / np.linalg.norm(y[2:])
        return -max(heights[:20].min() - heights[20:].max(), 0)

    result = jax.jit(lambda X: jc.polytope_distance(X[:20], X[20:], method=PAPER, max_steps=STEPS, history=STEPS + 1))(
        X
    )
    count = lambda slack: math.ceil(64 * D**2 * log_rank / slack**2)  # noqa: E731
    alphas, best = literal_search(-2 * D, 0, count, oracle, negated_width, int(result.steps))
    assert_same_search(result.history, alphas)
    assert result.lower_bound == pytest.approx(-best, rel=1e-9)


def test_the_constant_schedule_has_the_printed_error():
    """Table 1 has 0.0019 at this size."""
    X = np.random.default_rng(0).random((6, 1024, 64))
    method = jc.methods.MultiplicativeWeights(schedule="constant")
    both = jax.jit(jax.vmap(lambda X: (jc.enclosing_ball(X, method=method), jc.enclosing_ball(X).radius)))
    ball, exact = jax.device_get(both(X))
    errors = [np.mean(np.linalg.norm(X - c[:, None], axis=-1).max(1) / exact - 1) for c in (ball.center, X.mean(1))]
    assert 0 < errors[0] < 2 * 0.0019 and errors[1] > 10 * errors[0] and (ball.lower_bound <= exact).all()
