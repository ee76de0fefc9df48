"""Run feasibility methods one after another, each only if those before it settled nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if, repeat
from jaxcone.core.driver import iterate
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_step_limit, as_tolerance
from jaxcone.core.pytrees import PyTree, where, zeros_like
from jaxcone.core.status import Status, has_status
from jaxcone.feasibility.methods.base import FeasibilityMethod, Trial
from jaxcone.feasibility.methods.problem import Element, Feasibility

Stage = tuple[FeasibilityMethod, int | None]
"""A method and the steps that it gets, or None for as many as it needs."""

_SHARED_COLUMNS = ("margin", "residual", "step")


class Controls(NamedTuple):
    """The checked arguments that steer a run. With no `limit`, each stage has its own."""

    method: Any
    tol: Array
    limit: Array | None
    history: History | None
    key: Array | None

    @classmethod
    def of(cls, method: Any, tol: Any, max_steps: Any, history: Any, dtype: Any, key: Any = None) -> "Controls":
        limit = None if max_steps is None else as_step_limit(max_steps, 0)
        return cls(method, as_tolerance(tol, dtype), limit, as_history(history), key)


class Outcome(NamedTuple):
    """The best point and weights of a run, zero where a method has none, and its claim."""

    x: PyTree
    weights: Element
    status: Array
    steps: Array
    history: dict[str, Array] | None


def run_stages(stages: Sequence[Stage], problem: Feasibility, controls: Controls, skip: Array) -> Outcome:
    """Run the stages within the step limit in all, by default the sum of their own. If `skip`, take no step."""
    limit, history = controls.limit, controls.history
    budgets = [method.default_max_steps(problem) if budget is None else budget for method, budget in stages]
    total = jnp.where(skip, 0, as_step_limit(None, sum(budgets)) if limit is None else limit)

    def attempt(stage: Stage, left: Array) -> Outcome:
        method, budget = stage
        steps = left if budget is None else jnp.minimum(left, budget)
        run = iterate(method, problem, max_steps=steps, history=history)
        weights, table = method.certificate(problem, run.state), run.history
        if table is not None and len(stages) > 1:
            table = {name: table[name] for name in _SHARED_COLUMNS}
        weights = zeros_like(problem.identity()) if weights is None else weights
        return Outcome(method.point(problem, run.state), weights, run.status, run.steps, table)

    outcome = attempt(stages[0], total)
    for stage in stages[1:]:
        unsettled = ~has_status(outcome.status, Status.SOLVED, Status.INFEASIBLE) & (outcome.steps < total)

        def go_on(old: Outcome, stage: Stage = stage) -> Outcome:
            return _joined(problem, old, attempt(stage, total - old.steps), history)

        outcome = only_if(unsettled, go_on, outcome)
    return outcome


def _joined(problem: Feasibility, old: Outcome, new: Outcome, history: History | None) -> Outcome:
    """Two runs as one: the better point, the later weights and claim, and the steps of both."""
    better = Trial.at(problem, new.x).margin >= Trial.at(problem, old.x).margin
    x = where(has_status(new.status, Status.SOLVED) | better, new.x, old.x)
    table = old.history
    if history is not None:

        def append(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            index, table = carry
            row = jax.tree.map(lambda column: column[index], new.history)
            written = history.write(table, row | {"step": row["step"] + old.steps})
            return index + 1, where(row["step"] > 0, written, table)

        table = repeat(history.size, append, (jnp.int32(0), table))[1]
    return Outcome(x, new.weights, new.status, old.steps + new.steps, table)
