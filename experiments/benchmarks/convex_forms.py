"""Models with convex functions, beside the same models with their epigraphs written by hand.

Each workload gives both as functions of one instance's data, and then those data for the batch. The hand-written
unknown is a tuple whose first entry is the model's.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcone as jc

Workload = tuple[Callable[..., jc.Solution], Callable[..., jc.Solution], tuple[np.ndarray, ...]]
norm = jnp.linalg.norm


def _above_absolute(t: Array, u: Array) -> Any:
    return jc.at_most(u, t), jc.at_most(-u, t)


def _above_exp(t: Array, u: Array) -> jc.Constraint:
    return jc.within(jc.Exponential(), jnp.stack([u, jnp.ones_like(u), t], -1))


def rebalancing(rng: np.random.Generator, size: int) -> Workload:
    """30 assets with a traced fee, a limit on leverage, and one on CVaR over 100 scenarios."""
    factors, scenarios, old = rng.normal(0, 0.1, (5, 30)), rng.normal(0.005, 0.03, (100, 30)), np.full(30, 1 / 30)

    def model(returns: Array, fee: Array) -> jc.Solution:
        def constraints(w: Array) -> Any:
            tail = jc.at_most(jc.functions.cvar(-scenarios @ w, 0.95), 0.01)
            return jc.equal(w.sum(), 1), jc.at_most(norm(w, 1), 1.6), tail, jc.between(-0.1, w, 0.2)

        return jc.minimize(
            lambda w: norm(factors @ w) ** 2 - returns @ w + fee * abs(w - old).sum(), constraints, like=old
        )

    def by_hand(returns: Array, fee: Array) -> jc.Solution:
        def constraints(z: Any) -> Any:
            w, trades, sizes, level, excess = z
            tail = (
                jc.at_least(excess, 0),
                jc.at_least(excess, -scenarios @ w - level),
                jc.at_most(level + excess.sum() / 5, 0.01),
            )
            leverage = _above_absolute(sizes, w), jc.at_most(sizes.sum(), 1.6)
            return jc.equal(w.sum(), 1), leverage, tail, jc.between(-0.1, w, 0.2), _above_absolute(trades, w - old)

        def cost(z: Any) -> Array:
            return ((factors @ z[0]) ** 2).sum() - returns @ z[0] + fee * z[1].sum()

        return jc.minimize(cost, constraints, like=(old, old, old, 0.0, np.zeros(100)))

    return model, by_hand, (rng.normal(0, 0.03, (size, 30)), rng.uniform(0.001, 0.01, size))


def group_lasso(rng: np.random.Generator, size: int) -> Workload:
    """Eight groups of five coefficients, with traced weights."""
    X, like = rng.normal(size=(60, 40)), np.zeros((8, 5))

    def model(y: Array, weights: Array) -> jc.Solution:
        return jc.minimize(lambda b: ((X @ b.ravel() - y) ** 2).sum() + weights @ norm(b, axis=1), like=like)

    def by_hand(y: Array, weights: Array) -> jc.Solution:
        def cost(z: Any) -> Array:
            return ((X @ z[0].ravel() - y) ** 2).sum() + weights @ z[1]

        return jc.minimize(cost, lambda z: jc.norm_at_most(*z), like=(like, np.zeros(8)))

    return model, by_hand, (rng.normal(size=(size, 60)), rng.uniform(10, 40, (size, 8)))


def logistic(rng: np.random.Generator, size: int) -> Workload:
    """Logistic regression on 40 points with 5 features, which differ between instances."""

    def model(X: Array) -> jc.Solution:
        return jc.minimize(lambda b: jax.nn.softplus(-X @ b).sum() + 0.1 * b @ b, like=np.zeros(5))

    def by_hand(X: Array) -> jc.Solution:
        def constraints(z: Any) -> Any:
            b, loss, share = z
            return _above_exp(share, -X @ b - loss), _above_exp(1 - share, -loss)

        return jc.minimize(
            lambda z: z[1].sum() + 0.1 * z[0] @ z[0], constraints, like=(np.zeros(5), np.zeros(40), np.zeros(40))
        )

    return model, by_hand, (rng.normal(0.3, 1, (size, 40, 5)),)


def robust_trend(rng: np.random.Generator, size: int) -> Workload:
    """A Huber fit to 100 samples, with a 1-norm on its second differences."""

    def model(y: Array) -> jc.Solution:
        return jc.minimize(lambda x: jc.functions.huber(x - y).sum() + 5 * abs(jnp.diff(x, 2)).sum(), like=y)

    def by_hand(y: Array) -> jc.Solution:
        def constraints(z: Any) -> Any:
            x, inner, outer, bends = z
            return _above_absolute(outer, x - y - inner), _above_absolute(bends, jnp.diff(x, 2))

        return jc.minimize(lambda z: z[1] @ z[1] + 2 * z[2].sum() + 5 * z[3].sum(), constraints, like=(y, y, y, y[2:]))

    return model, by_hand, (rng.standard_t(2, (size, 100)) + np.linspace(-5, 5, 100) ** 2 / 5,)


def limits(rng: np.random.Generator, size: int) -> Workload:
    """The nearest point within a box, a ball and an ellipsoid, in 10 dimensions."""
    root = np.tril(rng.normal(size=(10, 10))) / 4 + np.eye(10)

    def nearest(target: Array, constraints: Callable[[Array], Any]) -> jc.Solution:
        return jc.minimize(lambda z: ((z[0] - target) ** 2).sum(), lambda z: constraints(z[0]), like=(target,))

    def model(target: Array) -> jc.Solution:
        return nearest(
            target, lambda x: (jc.at_most(abs(x), 1), jc.at_most(norm(x), 2), jc.at_most(x @ (root @ root.T) @ x, 4))
        )

    def by_hand(target: Array) -> jc.Solution:
        return nearest(target, lambda x: (jc.between(-1, x, 1), jc.norm_at_most(x, 2), jc.norm_at_most(x @ root, 2)))

    return model, by_hand, (rng.normal(size=(4 * size, 10)),)


WORKLOADS = {one.__name__: one for one in (rebalancing, group_lasso, logistic, robust_trend, limits)}
