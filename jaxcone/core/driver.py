"""The one loop that runs every method."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcone.core.history import History, as_history
from jaxcone.core.host.progress import reporting
from jaxcone.core.pytrees import PyTree, record
from jaxcone.core.status import RUNNING, Status, first_status
from jaxcone.core.transforms.loops import while_loop
from jaxcone.core.transforms.reports import report_step


class Method(Protocol):
    """An iterative algorithm: pure functions of a problem pytree, which holds the tolerance, and a state pytree."""

    def init(self, problem: Any, /) -> Any:
        """The state before the first step."""

    def step(self, problem: Any, state: Any, /) -> Any:
        """The next state."""

    def done(self, problem: Any, state: Any, /) -> Array:
        """`RUNNING` to go on, or the `Status` to stop with, as an int32 scalar."""

    def observe(self, problem: Any, state: Any, /) -> dict[str, Array]:
        """The figures that a history keeps of a state."""


@record
class Run:
    """Where a method stopped. Its status is the method's claim, which the public calls go on to verify."""

    state: PyTree
    status: Array
    steps: Array
    history: dict[str, Array] | None


def iterate(method: Method, problem: PyTree, *, max_steps: Any, history: int | History | None = None) -> Run:
    """Step `method` until it is done, or end with `MAX_STEPS` after `max_steps` steps, which may be traced."""
    recorder = as_history(history)
    limit = jnp.asarray(max_steps).astype(jnp.int32)
    reports = reporting.value

    def arrive(state: PyTree, steps: Array, table: dict[str, Array] | None) -> Run:
        if recorder is not None:
            row = {**method.observe(problem, state), "step": steps}
            table = recorder.write(recorder.blank(row) if table is None else table, row)
        return Run(state, jnp.asarray(method.done(problem, state), jnp.int32), steps, table)

    def go_on(run: Run) -> Array:
        return (run.status == RUNNING) & (run.steps < limit)

    def advance(run: Run) -> Run:
        run = arrive(method.step(problem, run.state), run.steps + 1, run.history)
        if reports:
            report_step(type(method).__name__, run.steps, ~go_on(run), lambda: method.observe(problem, run.state))
        return run

    # Only the outermost loop reports: a method's step may run another method.
    with reporting(False):
        run = while_loop(go_on, advance, arrive(method.init(problem), jnp.int32(0), None))
    status = first_status((run.status == RUNNING, Status.MAX_STEPS), default=run.status)
    return Run(run.state, status, run.steps, run.history)
