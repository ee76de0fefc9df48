"""The sizes that a program's data suggest for its unknowns, its rows and its objective.

Every tolerance, regularisation and threshold is measured in these. They change with the units of the data as the
solution does, which is what keeps a status, an answer and a derivative from depending on units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import largest_entry, or_one

_PASSES, _SETTLED = 300, 1.25
"""Balancing stops after this many passes, or once none of its scales changes by this factor in a pass."""


class Sizes(NamedTuple):
    """The size of each unknown, of the terms of each row or cone of rows, and of the objective."""

    x: Array
    rows: Array
    cost: Array


def demand(problem: ConicProblem) -> Array:
    """The part of |b| that keeps x from being 0. A limit that x = 0 meets, however large, demands nothing."""
    return jnp.where(problem.blocks.violation(problem.b) > 0, jnp.abs(problem.b), 0)


def sizes_of(problem: ConicProblem, *, quickly: bool = False) -> Sizes:
    """The sizes, which the problem may already hold. If they are wanted `quickly`, a positive P gives them alone."""
    if problem.sizes is not None:
        return problem.sizes
    demanded = demand(problem)
    diagonal = jnp.zeros_like(problem.c) if problem.P is None else jnp.abs(problem.P.diagonal())
    is_curved = jnp.all(diagonal > 0)
    columns = jnp.where(is_curved, lax.rsqrt(or_one(diagonal)), 1)
    if not quickly:
        columns = _balanced(problem, demanded, columns)
    rows, limits = problem.blocks.largest(problem.A.row_maxima(columns)), problem.blocks.largest(jnp.abs(problem.b))
    slope, curvatures = largest_entry(columns * problem.c), columns**2 * diagonal
    per_row = jnp.where(rows > 0, 1 / rows, 0)
    length = _length(demanded * per_row, limits * per_row, slope / jnp.max(curvatures), 1 / jnp.mean(columns))
    cost = length * jnp.maximum(slope, length * jnp.mean(curvatures))
    return Sizes(length * columns, jnp.where(rows > 0, length * rows, or_one(limits)), or_one(cost))


def _length(demanded: Array, limits: Array, free: Array, given: Array) -> Array:
    """The common size of the balanced unknowns.

    They are at least as large as the rows demand. Beyond that they may go as far as the `limits` let them, or to where
    the objective is least if it is `free` of rows, but they need not. Within that range the caller's unit is `given`.
    """
    free, counted = jnp.where(free > 0, free, jnp.inf), limits > 0
    typical = jnp.exp(jnp.sum(jnp.log(or_one(limits))) / jnp.sum(counted, dtype=limits.dtype))
    least, most = jnp.minimum(free, jnp.min(jnp.where(counted, limits, jnp.inf))), 10 * jnp.fmin(free, typical)
    least = jnp.where(jnp.max(demanded) > 0, jnp.max(demanded), jnp.where(least < jnp.inf, least, given))
    return jnp.maximum(least, jnp.minimum(given, most))


def _balanced(problem: ConicProblem, b: Array, columns: Array) -> Array:
    """The scales of the columns that make the nonzeros of every row and column of the data average 1.

    This is Sinkhorn's iteration on [[P, Aᵀ, c], [A, 0, b]], in which P, c and b each have one more scale of their own.
    Its limit is unique, whatever the units. That of Ruiz's iteration is not, since one bound on an unknown satisfies it
    at any scale of that unknown. An entry that is far too small pulls on its row and column with a force of only 1.
    """
    blocks, c, ones = problem.blocks, jnp.abs(problem.c), jnp.ones_like(columns)
    A, P = problem.A.entrywise(jnp.abs), problem.P and problem.P.entrywise(jnp.abs)
    pattern, in_b, in_c = A.entrywise(jnp.sign), jnp.sign(b), jnp.sign(c)
    in_P = 0 * ones if P is None else P.entrywise(jnp.sign).apply(ones)
    in_A = blocks.total(pattern.apply(ones))
    in_rows, in_columns = in_A + blocks.total(in_b), pattern.adjoint(jnp.ones_like(b)) + in_c + in_P

    def averaging_one(terms: Array, counts: Array) -> Array:
        return terms * (jnp.sum(counts) / or_one(jnp.sum(terms)))

    def balance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, left = carry
        products = A.apply(columns)
        # The scale of b comes from the rows as A alone would balance them.
        per_row = in_A / or_one(blocks.total(products))
        scale = jnp.sum(in_b * jnp.sign(per_row)) / or_one(jnp.sum(per_row * b))
        rows = in_rows / or_one(blocks.total(products + scale * b))
        sums = columns * A.adjoint(rows) + averaging_one(columns * c, in_c)
        curved = 0 * ones if P is None else averaging_one(columns * P.apply(columns), in_P)
        # The entries of P grow with the square of a scale, so the change solves a quadratic.
        change = jnp.where(
            in_columns > 0, 2 * in_columns / or_one(sums + jnp.sqrt(sums**2 + 4 * curved * in_columns)), 1
        )
        is_moving = jnp.max(change) > _SETTLED**2 * jnp.min(change)
        return columns * change, jnp.where(is_moving, left - 1, 0)

    return while_loop(lambda carry: carry[1] > 0, balance, (columns, jnp.int32(_PASSES)))[0]
