"""Two iterations that balance the rows and columns of a program: by their sums, and by their largest entries."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import or_one

_PASSES, _SETTLED = 300, 1.25
"""Sinkhorn's iteration stops after this many passes, or once none of its scales changes by this factor in a pass."""

_EVEN = 8.0
"""Ruiz's iteration stops once every row and column is within this factor of 1."""


def sinkhorn(problem: ConicProblem, b: Array, columns: Array) -> Array:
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


def ruiz(problem: ConicProblem, passes: int, start: Any = None, even: float = _EVEN) -> tuple[Array, Array]:
    """The scales of the columns and rows from Ruiz's iteration on [[P, Aᵀ], [A, 0]], from ones or from a `start`.

    It stops early once every row and column is within the factor `even` of 1. All rows of one cone share a scale, or
    the cone would change.
    """
    P, A = problem.P, problem.A
    columns, rows = start or (jnp.ones_like(problem.c), jnp.ones_like(problem.b))

    def balance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, rows, left = carry
        column_sizes = A.column_maxima(rows) if P is None else jnp.maximum(A.column_maxima(rows), P.row_maxima(columns))
        column_sizes = or_one(columns * column_sizes)
        row_sizes = or_one(rows * problem.blocks.largest(A.row_maxima(columns)))
        sizes = jnp.concatenate([column_sizes, row_sizes])
        is_even = (jnp.max(sizes) < even) & (even * jnp.min(sizes) > 1)
        return columns * lax.rsqrt(column_sizes), rows * lax.rsqrt(row_sizes), jnp.where(is_even, 0, left - 1)

    return while_loop(lambda carry: carry[2] > 0, balance, (columns, rows, jnp.int32(passes)))[:2]
