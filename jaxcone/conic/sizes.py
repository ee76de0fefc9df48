"""The sizes that a program's data suggest for its unknowns, its rows and its objective.

Every tolerance, regularisation and threshold is measured in these. They change with the units of the data as the
solution does, which is what keeps a status, an answer and a derivative from depending on units.

The sizes come from Sinkhorn's iteration, in which every nonzero has a vote. Where most nonzeros are tiny, as in the
tails of a Gaussian, it raises them until the data that matter are negligible, and a tolerance would then overlook
those. Ruiz's iteration does not see tiny entries but depends on the caller's units, so it serves where it loses less.
"""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import only_if
from jaxcone.conic.balancing import ruiz, sinkhorn
from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import largest_entry, or_one
from jaxcone.core.pytrees import where

_NEGLIGIBLE, _NOISE = 1e-3, 1e-11
"""Below these shares of its size a datum begins to lose digits, and is taken for rounding noise."""

_MOST_IN_ALL, _MOST_OF_ONE = 1, 5
"""How many more digits Sinkhorn's sizes may lose than Ruiz's: of all the data together, and of any one datum."""


class Sizes(NamedTuple):
    """The size of each unknown, of the terms of each row or cone of rows, and of the objective.

    Attributes:
        finest: the least share of its size that any constant or cost has. It is 0 if the sizes come from Ruiz's
            iteration, since they may then be far too large.
    """

    x: Array
    rows: Array
    cost: Array
    finest: Any = 1.0


def demand(problem: ConicProblem) -> Array:
    """The part of |b| that keeps x from being 0. A limit that x = 0 meets, however large, demands nothing."""
    return jnp.where(problem.blocks.violation(problem.b) > 0, jnp.abs(problem.b), 0)


def sizes_of(problem: ConicProblem, *, quickly: bool = False, solution: Array | None = None) -> Sizes:
    """The sizes, which the problem may already hold. If they are wanted `quickly`, a positive P gives them alone.

    The data alone may suggest far too little, as x ≥ 1e-6 does. The sizes are at least a tenth of any known `solution`.
    """
    if problem.sizes is not None:
        return problem.sizes
    diagonal = jnp.zeros_like(problem.c) if problem.P is None else jnp.abs(problem.P.diagonal())
    columns = jnp.where(jnp.all(diagonal > 0), lax.rsqrt(or_one(diagonal)), 1)
    in_proportion = partial(_in_proportion, problem, diagonal, solution)
    if quickly:
        return in_proportion(columns)
    by_sums = in_proportion(sinkhorn(problem, demand(problem), columns))
    shares = _shares(problem, diagonal, by_sums)
    by_sums = by_sums._replace(finest=jnp.minimum(*(jnp.min(or_one(part)) for part in shares)))

    def reconsidered(_: Sizes) -> Sizes:
        by_maxima = in_proportion(ruiz(dataclasses.replace(problem, P=None), 10)[0])
        pairs = zip(shares, _shares(problem, diagonal, by_maxima), strict=True)
        return where(_is_as_good(problem, by_sums, by_maxima, pairs), by_sums, by_maxima._replace(finest=0.0))

    # Sizes that are about even cannot make much negligible that was not so in the caller's units.
    return only_if(~(_NEGLIGIBLE * jnp.max(by_sums.x) < jnp.min(by_sums.x)), reconsidered, by_sums)


def _shares(problem: ConicProblem, diagonal: Array, sizes: Sizes) -> tuple[Array, Array]:
    """Each row's constant over that row's size, and each unknown's cost over the objective's. `diagonal` is |P|'s."""
    costs = (jnp.abs(problem.c) + diagonal * sizes.x) * (sizes.x / sizes.cost)
    return problem.blocks.largest(jnp.abs(problem.b)) / sizes.rows, costs


def _is_as_good(problem: ConicProblem, old: Sizes, new: Sizes, pairs: Iterable[tuple[Array, Array]]) -> Array:
    """Whether the `new` sizes would give the data back few digits. `pairs` has the old and the new `_shares`.

    Every constant and every cost counts, unless it is noise. A row of A counts by the entry that is raised the most,
    with the weight that this entry then has.
    """

    def digits_lost(shares: Array) -> Array:
        return jnp.log10(jnp.maximum(_NEGLIGIBLE / shares, 1))

    constants, costs = (
        jnp.where(after > _NOISE, digits_lost(before) - digits_lost(after), 0) for before, after in pairs
    )
    entries = digits_lost(new.rows / problem.A.row_maxima(new.x * (new.x / old.x)) * (new.rows / old.rows))
    is_far = jnp.any(jnp.maximum(constants, entries) > _MOST_OF_ONE) | jnp.any(costs > _MOST_OF_ONE)
    return (jnp.sum(constants + entries) + jnp.sum(costs) <= _MOST_IN_ALL) & ~is_far


def _in_proportion(problem: ConicProblem, diagonal: Array, solution: Array | None, columns: Array) -> Sizes:
    """The sizes, if the unknowns are in the proportions of `columns`. `diagonal` is that of |P|."""
    rows, limits = problem.blocks.largest(problem.A.row_maxima(columns)), problem.blocks.largest(jnp.abs(problem.b))
    slope, curvatures = largest_entry(columns * problem.c), columns**2 * diagonal
    per_row = jnp.where(rows > 0, 1 / rows, 0)
    length = _length(demand(problem) * per_row, limits * per_row, slope / jnp.max(curvatures), 1 / jnp.mean(columns))
    if solution is not None:
        length = jnp.maximum(length, largest_entry(solution / columns) / 10)
    cost = length * jnp.maximum(slope, length * jnp.mean(curvatures))
    return Sizes(length * columns, jnp.where(rows > 0, length * rows, or_one(limits)), or_one(cost))


def _length(demanded: Array, limits: Array, free: Array, given: Array) -> Array:
    """The common size of the balanced unknowns.

    They are at least as large as the rows demand. Beyond that they may go as far as the `limits` let them, or to where
    the objective is least if it is `free` of rows, but they need not. Within that range the caller's unit is `given`.
    A size that is only rounding beside both that unit and some other constant does not count.
    """
    free, counted = jnp.where(free > 0, free, jnp.inf), limits > 0
    typical = jnp.exp(jnp.sum(jnp.log(or_one(limits))) / jnp.sum(counted, dtype=limits.dtype))
    least, most = jnp.minimum(free, jnp.min(jnp.where(counted, limits, jnp.inf))), 10 * jnp.fmin(free, typical)
    least = jnp.where(jnp.max(demanded) > 0, jnp.max(demanded), jnp.where(least < jnp.inf, least, given))
    largest = jnp.maximum(jnp.max(limits), jnp.where(free < jnp.inf, free, 0))
    noise = jnp.finfo(limits.dtype).eps * jnp.minimum(given, largest)
    return jnp.maximum(jnp.maximum(least, noise), jnp.minimum(given, most))
