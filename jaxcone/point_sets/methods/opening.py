"""A guess at the points that carry the widest slab, by a few steps of Soheili and Peña's smooth perceptron.

It maximises the soft minimum of x·p over one class, less the soft maximum over the other, less ½‖x‖². An exact round
from arbitrary points replaces its whole support, and so does the next. One from this guess keeps most of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import repeat
from jaxcone.core.pytrees import where
from jaxcone.core.selection import highest
from jaxcone.feasibility.methods.perceptrons import blend
from jaxcone.point_sets.methods.frame import Frame

_ON_ALL, _ON_POOL = 10, 160
"""The steps on all points, and then on the eight for each dimension that those find nearest."""


class _Smooth(NamedTuple):
    """The next point, the averaged difference of the hulls, and the best point so far with its slab's width."""

    x: Array
    mean: Array
    first_mu: Array
    k: Array
    width: Array
    best: Array


def likely_support(points: Array, signs: Array, frame: Frame, otherwise: Array) -> Array:
    """A score for each point, which is higher nearer to the slab. It is `otherwise` if the steps overflow."""
    stride, size = -(-len(points) // 256), 4 * points.shape[1]
    sample = frame.place(points[::stride], signs[::stride] != 0)
    variance = jnp.sum(sample**2) / (jnp.sum(signs[::stride] != 0, dtype=points.dtype) * points.shape[1])

    def depths(x: Array) -> Array:
        heights = _heights(points, signs, x)
        return jnp.max(jnp.min(heights, 1, keepdims=True) - heights, 0)

    rough = depths(_smooth_perceptron(points, signs, frame.unit, 8 * variance, _ON_ALL))
    pool = jnp.concatenate([highest(jnp.where(side, rough, -jnp.inf), size) for side in (signs > 0, signs < 0)])
    local = frame.place(points[pool], signs[pool] != 0)
    scores = depths(_smooth_perceptron(local, signs[pool], 1.0, 8 * variance, _ON_POOL))
    return jnp.where(jnp.any(jnp.isnan(scores)), otherwise, scores)


def _heights(points: Array, signs: Array, x: Array) -> Array:
    """A row for each class, with +inf for the points of the other."""
    return jnp.where(jnp.stack([signs > 0, signs < 0]), (signs * (points @ x))[None], jnp.inf)


def _smooth_perceptron(points: Array, signs: Array, unit: Array | float, first_mu: Array, steps: int) -> Array:
    members = jnp.stack([signs > 0, signs < 0]).astype(points.dtype)

    def difference(weights: Array) -> Array:
        return (weights[0] / jnp.sum(weights[0]) - weights[1] / jnp.sum(weights[1])) @ points / unit

    def step(old: _Smooth) -> _Smooth:
        theta, mu = 2 / (old.k + 2), 2 * old.first_mu / ((old.k + 1) * (old.k + 2))
        heights = _heights(points, signs, old.x / unit)
        lowest = jnp.min(heights, 1, keepdims=True)
        weights = jnp.exp((lowest - heights) / mu)
        latest = difference(weights)
        mean, width = blend(theta, old.mean, latest), jnp.sum(lowest) / jnp.linalg.norm(old.x)
        best = where(width > old.width, (width, old.x), (old.width, old.best))
        # The paper's μ allows for a curvature that points seldom have. Lemma 2's gap shows if this one is too small.
        softened = jnp.sum(lowest[:, 0] - mu * jnp.log(jnp.sum(weights, 1) / jnp.sum(members, 1)))
        holds = mean @ mean / 2 <= softened - old.x @ old.x / 2
        theta = 2 / (old.k + 3)
        going = blend(theta, old.x, blend(theta, mean, latest)), mean, old.first_mu, old.k + 1
        return _Smooth(*where(holds, going, (start, start, 3 * old.first_mu, 0 * old.k)), *best)

    start, zero = difference(members), jnp.zeros_like(first_mu)
    return repeat(steps, step, _Smooth(start, start, first_mu, zero, zero - jnp.inf, start)).best
