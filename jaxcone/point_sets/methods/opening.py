"""A guess at the points that carry the widest slab, by a few steps of Soheili and Peña's smooth perceptron.

It maximises the soft minimum of x·p over one class, less the soft maximum over the other, less ½‖x‖². An exact round
from arbitrary points replaces its whole support, and so does the next. One from this guess keeps most of it.
"""

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import repeat
from jaxcone.core.pytrees import where
from jaxcone.core.selection import highest
from jaxcone.feasibility.methods.smoothing import Smoothing
from jaxcone.point_sets.methods.frame import Frame

_ON_ALL, _ON_POOL = 10, 160
"""The steps on all points, and then on a pool of the nearest ones, eight for each dimension."""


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
    """The signed heights of the points along x, in a row for each class, with +inf for the other class."""
    return jnp.where(jnp.stack([signs > 0, signs < 0]), (signs * (points @ x))[None], jnp.inf)


def _smooth_perceptron(points: Array, signs: Array, unit: Array | float, first_mu: Array, steps: int) -> Array:
    """The direction of the widest slab that the steps met."""
    members = jnp.stack([signs > 0, signs < 0]).astype(points.dtype)

    def difference(weights: Array) -> Array:
        return (weights[0] / jnp.sum(weights[0]) - weights[1] / jnp.sum(weights[1])) @ points / unit

    def step(carry: tuple[Smoothing, Array, Array]) -> tuple[Smoothing, Array, Array]:
        smooth = carry[0].extrapolated()
        heights = _heights(points, signs, smooth.x / unit)
        lowest = jnp.min(heights, 1, keepdims=True)
        weights = jnp.exp((lowest - heights) / smooth.mu)
        smooth, width = smooth.averaged(difference(weights)), jnp.sum(lowest) / jnp.linalg.norm(smooth.x)
        best = where(width > carry[1], (width, smooth.x), carry[1:])
        # The paper's μ allows for a curvature that points seldom have. Lemma 2's gap shows if this one is too small.
        softened = jnp.sum(lowest[:, 0] - smooth.mu * jnp.log(jnp.sum(weights, 1) / jnp.sum(members, 1)))
        holds = smooth.mean_row @ smooth.mean_row / 2 <= softened - smooth.x @ smooth.x / 2
        return where(holds, smooth, Smoothing.start(start, 3 * smooth.first_mu)), *best

    start = difference(members)
    return repeat(steps, step, (Smoothing.start(start, first_mu), jnp.full_like(first_mu, -jnp.inf), start))[2]
