"""Iterative refinement that combines all its corrections, by the generalised conjugate residual method.

Plain refinement removes the error along an eigenvector at the rate of the regularisation over the eigenvalue, which is
no rate at all for the few that are smaller than it. Here each of those costs one pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.conic.kkt.interface import Factors, Refinement
from jaxcone.core.numerics import or_one

_PATIENCE = 10
"""How many passes in a row may gain less than a tenth on the least residual."""


class _Krylov(NamedTuple):
    """A solution with its residual, the best one with the size of its own, and past corrections with their images."""

    solution: Array
    residual: Array
    best: Array
    error: Array
    corrections: Array
    images: Array
    passes: Array
    idle: Array


def accelerated(factors: Factors, f: Array, g: Array, passes: int, row_units: Array) -> Refinement:
    """As `Factors.refine`, with the residual of each row measured in its `row_units`."""
    n, side = len(f), jnp.append(f, g / row_units)
    enough = float(jnp.finfo(f.dtype).eps) ** 0.75 * jnp.max(jnp.abs(side))

    def image_of(solution: Array) -> Array:
        u, v = solution[:n], solution[n:]
        top, bottom = factors.products(u, v)
        return jnp.append(top, (bottom - (v if factors.D is None else factors.D * v)) / row_units)

    def improve(old: _Krylov) -> _Krylov:
        correction = jnp.append(*factors.estimate((old.residual[:n], old.residual[n:] * row_units))[0])
        image = image_of(correction)
        overlaps = jnp.sum(old.images * image[None], 1, keepdims=True)
        correction, image = (
            correction - jnp.sum(overlaps * old.corrections, 0),
            image - jnp.sum(overlaps * old.images, 0),
        )
        length = or_one(jnp.sqrt(jnp.sum(image * image)))
        # The first correction is taken whole and not kept: if the system has no solution, it is the answer.
        step = jnp.where(old.passes == 0, 1, jnp.sum(image * old.residual) / length / length)
        solution, residual = old.solution + step * correction, old.residual - step * image
        slot = jnp.where(old.passes == 0, passes, old.passes - 1)
        error = jnp.max(jnp.abs(residual))
        better = error < 0.9 * old.error
        return _Krylov(
            solution,
            residual,
            jnp.where(better, solution, old.best),
            jnp.where(better, error, old.error),
            old.corrections.at[slot].set(correction / length, mode="drop"),
            old.images.at[slot].set(image / length, mode="drop"),
            old.passes + 1,
            jnp.where(better, 0, old.idle + 1),
        )

    zeros, table, none = jnp.zeros_like(side), jnp.zeros((max(passes - 1, 1), len(side)), side.dtype), jnp.int32(0)
    first = _Krylov(zeros, side, zeros, jnp.full_like(enough, jnp.inf), table, table, none, none)
    last = while_loop(lambda now: (now.passes < passes) & (now.idle < _PATIENCE) & (now.error > enough), improve, first)
    return Refinement(last.best[:n], last.best[n:], last.residual[:n], last.residual[n:] * row_units, last.error, none)
