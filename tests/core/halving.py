"""A method whose whole run is known in closed form."""

import jax.numpy as jnp

from jaxcone import Status
from jaxcone.core.pytrees import settings
from jaxcone.core.status import first_status


@settings
class Halving:
    """Halves the problem, a number, until it is below 1. A negative one is infeasible."""

    def init(self, problem):
        return jnp.asarray(problem)

    def step(self, problem, state):
        return state / 2

    def done(self, problem, state):
        return first_status((state < 0, Status.INFEASIBLE), (state < 1, Status.SOLVED))

    def observe(self, problem, state):
        return {"size": state, "pair": jnp.stack([state, -state])}
