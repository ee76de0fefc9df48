"""From a solution within the tolerance to an exact one, by Newton's method on the face that it has identified.

An interior point stops at a gap of `tol`, which leaves x about √tol off on a curved cone or at a weakly active row.
"""

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.problem import Point
from jaxcone.core.transforms.loops import while_loop
from jaxcone.kkt.linearization import quick_step
from jaxcone.methods.interior_point.warm_start import Warm

_STEPS = 4


def finished(scaled: Equilibrated, point: Point, error: Array, wanted: Array) -> Point:
    """The better of `point`, which has this `error`, and where a few steps from it lead if they are `wanted`."""
    problem = scaled.problem
    enough = jnp.maximum(problem.tol / 4, 16 * float(jnp.finfo(error.dtype).eps))

    def go_on(now: Warm) -> Array:
        return wanted & (now.steps < _STEPS) & (now.setbacks < 2) & ((now.error > enough) | (now.steps == 0))

    def step(now: Warm) -> Warm:
        return now.moved(scaled, quick_step(problem, now.pair, -now.rx, -now.ry))

    # With the known error in its place, the compiler drops the assessment of the first point.
    return while_loop(go_on, step, Warm.at(scaled, point)._replace(point=point, error=error)).point
