"""Iterative refinement that combines all its corrections, by the generalised conjugate residual method.

Plain refinement removes the error along an eigenvector at the rate of the regularisation over the eigenvalue, which is
no rate at all for the few eigenvalues that are smaller than it. Here each of those costs one pass.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.conic.kkt.interface import Factors, HasScales, NewtonSystem, Vectors
from jaxcone.core.numerics import largest_entry, or_one

_PATIENCE = 10
"""How many passes in a row may gain less than a tenth on the least residual."""


class _Refinement(NamedTuple):
    """The state of the loop, with u and v in one vector.

    Attributes:
        best, error: the solution of least residual, and the size of that residual.
        moved: a bound on how far the passes after the first have moved any entry of the solution.
        corrections, images: the past corrections, and their orthonormal images under the system's matrix.
    """

    solution: Array
    residual: Array
    best: Array
    error: Array
    moved: Array
    corrections: Array
    images: Array
    passes: Array
    idle: Array


def times(system: NewtonSystem, factors: Factors, u: Array, v: Array) -> Vectors:
    """The product with the system's own matrix, which has no regularisation."""
    top, bottom = factors.products(u, v)
    return top, bottom - (v if system.D is None else system.D * v)


def refined(
    system: NewtonSystem, factors: Factors, rhs: Vectors, passes: int, *, stably: bool = True, allowed: Any = None
) -> tuple[Vectors, Array]:
    """The solution of the true system after at most `passes` passes, and whether it is beyond doubt.

    It is beyond doubt if its residual is near rounding and the regularised solution was already close to it. A
    residual that is `allowed` also ends the passes.
    """
    (f, g), eps = rhs, float(jnp.finfo(rhs[0].dtype).eps)
    n, weights = len(f), jnp.append(jnp.ones_like(f), factors.residual_weights())
    enough = eps**0.75 * largest_entry(f, g * jnp.where(weights[n:] > 0, weights[n:], 1 / system.weight))
    enough = enough if allowed is None else jnp.maximum(enough, allowed)
    # Corrections are combined in this norm. Rounding in a large equation must not hide the gain in a small one.
    inner = jnp.append(factors.scales, weights[n:]) if isinstance(factors, HasScales) else weights
    # The dual of a tight row is its entry of v times the weight.
    units = 1 if system.D is None else jnp.append(jnp.ones_like(f), jnp.where(system.D < 0.5, system.weight, 1))

    def improve(old: _Refinement) -> _Refinement:
        is_first = old.passes == 0
        u, v = factors.back_substitute(old.residual[:n], old.residual[n:], stably=stably)
        correction, image = jnp.append(u, v), jnp.append(*times(system, factors, u, v))
        overlaps = jnp.sum(old.images * (inner**2 * image)[None], 1, keepdims=True)
        correction -= jnp.sum(overlaps * old.corrections, 0)
        image -= jnp.sum(overlaps * old.images, 0)
        length = or_one(jnp.linalg.norm(inner * image))
        # The first correction is taken whole and not kept: if the system has no solution, it is the answer.
        step = jnp.where(is_first, 1, (inner * image) @ (inner * old.residual) / length / length)
        step = step if stably else jnp.clip(step, 0, 2)  # Quick factors cannot tell a small eigenvalue from none.
        solution, residual = old.solution + step * correction, jnp.where(weights > 0, old.residual - step * image, 0)
        slot, error = jnp.where(is_first, passes, old.passes - 1), largest_entry(weights * residual)
        better = error < 0.9 * old.error
        return _Refinement(
            solution,
            residual,
            jnp.where(better, solution, old.best),
            jnp.where(better, error, old.error),
            jnp.where(is_first, 0, old.moved + largest_entry(step * units * correction)),
            old.corrections.at[slot].set(correction / length, mode="drop"),
            old.images.at[slot].set(image / length, mode="drop"),
            old.passes + 1,
            jnp.where(better, 0, old.idle + 1),
        )

    zeros, table, none = jnp.zeros_like(weights), jnp.zeros((max(passes - 2, 1), len(weights)), f.dtype), jnp.int32(0)
    first = _Refinement(
        zeros, jnp.append(f, g), zeros, jnp.full_like(enough, jnp.inf), zeros[0], table, table, none, none
    )
    last = while_loop(lambda now: (now.passes < passes) & (now.idle < _PATIENCE) & (now.error > enough), improve, first)
    is_sound = (last.error <= enough) & (last.moved <= eps**0.2 * largest_entry(units * last.best))
    return (last.best[:n], last.best[n:]), is_sound
