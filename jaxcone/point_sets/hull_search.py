"""Bound the distance between two convex hulls by any method. `polytope_distance` and the hard margin both need it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.cones import Nonnegative
from jaxcone.conic.program import Program
from jaxcone.core.points import finite_rows
from jaxcone.core.pytrees import where
from jaxcone.multiplicative_weights import MultiplicativeWeights
from jaxcone.multiplicative_weights.hull_game import HullGame
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.methods.hulls import HullEstimate, Hulls
from jaxcone.point_sets.options import Options, convex_weights


class HullSearch(NamedTuple):
    """The verified estimate, whether the data are valid, and the method's status, steps and history."""

    estimate: HullEstimate
    valid: Array
    claim: Array
    steps: Array
    history: dict[str, Array] | None


def search_hulls(hulls: Hulls, options: Options) -> HullSearch:
    """Run the method, and measure its answer on the caller's points."""
    run: Any
    if options.is_exact:
        run = options.run_rounds(hulls)
        return HullSearch(run.state.best.estimate, run.state.guide.valid, run.status, run.steps, run.history)

    signs, unit = hulls.signs, hulls.frame.unit
    valid, local = hulls.valid & finite_rows(hulls.points, signs != 0), hulls.frame.place(hulls.points, signs != 0)
    if isinstance(options.method, MultiplicativeWeights):
        run = options.run_game(HullGame.of(local, signs, balanced=options.method.schedule == "adaptive"), valid)
        normal, weights, history = run.state.best.point, run.state.best.weights, run.history
        if history is not None:
            sides = {"lower": history["upper"], "upper": history["lower"], "alpha": history["alpha"]}
            history = {**history, **{key: -unit * column for key, column in sides.items()}}
    else:
        rows = -signs[:, None] * jnp.pad(local, ((0, 0), (0, 1)), constant_values=1)
        ridge = jnp.ones_like(rows[0]).at[-1].set(0)
        b = jnp.where(signs != 0, -jnp.ones_like(signs), jnp.inf)
        run = options.run_program(Program(0 * ridge, rows, b, Nonnegative(), jnp.diag(ridge)), valid)
        normal, weights, history = run.x[:-1], run.y, run.history
    estimate, _ = hulls.judge(normal, convex_weights(weights, signs > 0) + convex_weights(weights, signs < 0), None)

    def settle(estimate: HullEstimate) -> HullEstimate:
        """A common point must hold to rounding, which these methods cannot reach. So the exact one looks for it."""
        exact = Options.exact(signs.dtype).run_rounds(hulls).state.best.estimate
        exact = dataclasses.replace(exact, support=Support(estimate.support.rows, exact.support.spread(signs.size)))
        return where(exact.touching, exact, estimate)

    return HullSearch(only_if(valid & ~(estimate.lower > 0), settle, estimate), valid, run.status, run.steps, history)
