"""Divided differences of a function at the eigenvalues: the coefficients of a spectral map's derivatives.

A quotient of differences cancels at close points, and a Taylor formula fails at distant ones or across a kink. What
"close" means depends on the function, so the Taylor value is taken where it agrees with the quotient to within the
quotient's own rounding error. It is then never much worse, and usually far better.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.backend.jaxprs import trace
from jaxcone.backend.replay import replay

Jet = tuple[Array, Array, Array]


class Differences(NamedTuple):
    """Tables of divided differences at the eigenvalues λ of each cone, along the last axes."""

    value: Array
    """f(λᵢ)."""
    first: Array
    """f[λᵢ, λⱼ], which is f′(λᵢ) on the diagonal."""
    second: Array
    """f[λᵢ, λᵢ, λⱼ], which is f″(λᵢ)/2 on the diagonal."""


def hoist(function: Callable[[Array], Array], like: Array) -> Partial:
    """`function` on arrays like `like`, as a pytree whose leaves are the arrays that it closes over."""
    (jaxpr, held), _ = trace(lambda values: function(values), like)  # A new lambda: no stale trace from JAX's cache.
    constants = [jnp.asarray(constant) for constant in held]
    return Partial(lambda constants, values: replay(jaxpr, constants, values)[0], constants)


def gaps(eigenvalues: Array) -> Array:
    """λⱼ − λᵢ, at `[..., i, j]`."""
    left, right = _pairs(eigenvalues)
    return right - left


def divided_differences(function: Partial, eigenvalues: Array) -> Differences:
    """The differences at fixed `eigenvalues`. `value` and `first` are differentiable in the function's leaves."""
    jet = _jet(function, eigenvalues)
    gap = gaps(eigenvalues)
    divisor = jnp.where(gap == 0, 1, gap)
    rise, taylor = _rise_and_slope(jet, gap)
    close, noise = _agreement(lax.stop_gradient(jet), eigenvalues)
    probe = _probe(lax.stop_gradient(function), eigenvalues)
    if probe is not None:
        close &= _agreement(probe, eigenvalues)[0]
    first = jnp.where(close, taylor, rise / jnp.where(close, 1, divisor))

    (slope, other_slope), (curvature, other_curvature) = _pairs(jet[1]), _pairs(jet[2])
    quotient, taylor = (first - slope) / divisor, curvature / 3 + other_curvature / 6
    noise = jnp.where(close, _rounding(gap) * (jnp.abs(slope) + jnp.abs(other_slope)), noise / jnp.abs(divisor))
    second = jnp.where((gap == 0) | (jnp.abs((quotient - taylor) * gap) <= noise), taylor, quotient)
    return Differences(jet[0], first, _finite(lax.stop_gradient(second)))


def _pairs(values: Array) -> tuple[Array, Array]:
    return values[..., :, None], values[..., None, :]


def _rounding(like: Array) -> float:
    return 4 * float(jnp.finfo(like.dtype).eps)


def _finite(values: Array) -> Array:
    """First derivatives multiply second ones by zero, and must survive where those overflow or do not exist."""
    return jnp.where(jnp.isfinite(values), values, 0)


def _jet(function: Callable[[Array], Array], points: Array) -> Jet:
    """The values of f, f′ and f″ at `points`."""
    ones = jnp.ones_like(points)
    (value, slope), (_, curvature) = jax.jvp(lambda at: jax.jvp(function, (at,), (ones,)), (points,), (ones,))
    return value, slope, _finite(curvature)


def _probe(function: Partial, points: Array) -> Jet | None:
    """The jet's derivative along one generic change of the function's leaves.

    Mixed derivatives take differences of that too, and it may curve where the function does not: x + θ·sin(x) at θ = 0.
    """
    leaves, structure = jax.tree.flatten(function)
    moving = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    if not moving:
        return None

    def moved(step: Array) -> Jet:
        changed: list[Any] = list(leaves)
        for i in moving:
            direction = jnp.cos(jnp.arange(leaves[i].size, dtype=step.dtype) + i / 7).reshape(leaves[i].shape)
            changed[i] = leaves[i] + (step * direction).astype(leaves[i].dtype)
        return _jet(jax.tree.unflatten(structure, changed), points)

    zero = jnp.zeros((), points.dtype)
    return jax.jvp(moved, (zero,), (zero + 1,))[1]


def _rise_and_slope(jet: Jet, gap: Array) -> tuple[Array, Array]:
    """f(λⱼ) − f(λᵢ), and the mean of f′ between them by the corrected trapezoid rule, whose error is O(gap⁴)."""
    value, slope, curvature = map(_pairs, jet)
    return value[1] - value[0], slope[0] / 2 + slope[1] / 2 - gap * (curvature[1] - curvature[0]) / 12


def _agreement(jet: Jet, eigenvalues: Array) -> tuple[Array, Array]:
    """Where the Taylor slope explains the rise, and the rounding error of the rise."""
    gap, rounding = gaps(eigenvalues), _rounding(eigenvalues)
    rise, taylor = _rise_and_slope(jet, gap)
    size = jnp.add(*_pairs(jnp.abs(jet[0]) + _finite(jnp.abs(eigenvalues * jet[1]))))
    # A function such as exp(x) − 1 near 0 rounds as if its argument were of size 1.
    slope, other = _pairs(jet[1])
    steady = jnp.abs(other - slope) < rounding**0.25 * jnp.abs(slope + other)
    noise = rounding * (size + jnp.where(steady, jnp.abs(slope + other), 0))
    return (gap == 0) | ~(jnp.abs(rise - gap * taylor) > noise), noise
