"""The one loop that runs every method."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if, while_loop
from jaxcone.backend.progress import reporting
from jaxcone.backend.reports import report_step
from jaxcone.core.history import History, as_history
from jaxcone.core.pytrees import PyTree, record
from jaxcone.core.status import RUNNING, Status, first_status


class Method(Protocol):
    """An iterative algorithm: pure functions of a problem pytree, which holds the tolerance, and a state pytree.

    It may also have costly work for now and then. When its `due(problem, state)` holds, the steps pause for
    `interlude(problem, state)`, so that a group of instances does that work together. It also runs after the last
    step, and must then not move the iterate unless it is due.
    """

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

    def due(state: PyTree) -> Array | None:
        return method.due(problem, state) if hasattr(method, "due") else None

    def arrive(state: PyTree, steps: Array, table: dict[str, Array] | None) -> tuple[Run, Array | None]:
        if recorder is not None:
            row = {**method.observe(problem, state), "step": steps}
            table = recorder.write(recorder.blank(row) if table is None else table, row)
        return Run(state, jnp.asarray(method.done(problem, state), jnp.int32), steps, table), due(state)

    def go_on(run: Run) -> Array:
        return (run.status == RUNNING) & (run.steps < limit)

    def report(run: Run, ended: Array) -> None:
        if reports:
            report_step(type(method).__name__, run.steps, ended, lambda: method.observe(problem, run.state))

    def advance(carry: tuple[Run, Array | None]) -> tuple[Run, Array | None]:
        run, pause = arrive(method.step(problem, carry[0].state), carry[0].steps + 1, carry[0].history)
        report(run, ~go_on(run) if pause is None else ~(go_on(run) | pause))
        return run, pause

    def stretch(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, paused = while_loop(lambda carry: go_on(carry[0]) & ~carry[1], advance, carry)
        run, pause = arrive(method.interlude(problem, run.state), run.steps, run.history)  # type: ignore[attr-defined]
        if reports:
            only_if(paused & ~go_on(run), lambda _: report(run, paused), None)
        return run, pause

    # Only the outermost loop reports: a method's step may run another method.
    with reporting(False):
        first = arrive(method.init(problem), jnp.int32(0), None)
        run, _ = while_loop(lambda carry: go_on(carry[0]), advance if first[1] is None else stretch, first)
    status = first_status((run.status == RUNNING, Status.MAX_STEPS), default=run.status)
    return Run(run.state, status, run.steps, run.history)
