"""The α-feasibility test and the search over α, with a caller's own oracle."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.core.bounds import relative_gap, scale_history
from jaxcone.core.driver import Run, iterate
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_scalar, as_step_limit, as_tolerance, expect_method, working_dtype
from jaxcone.core.numerics import finite_or_zero
from jaxcone.core.pytrees import PyTree, all_finite, record, scale
from jaxcone.core.result import Result
from jaxcone.core.status import Status, earned_status, first_status
from jaxcone.multiplicative_weights import MultiplicativeWeights
from jaxcone.multiplicative_weights.game import GameConstants
from jaxcone.multiplicative_weights.method import search_of
from jaxcone.multiplicative_weights.search import Contest, SingleTest
from jaxcone.multiplicative_weights.split_program import (
    OracleGame,
    SplitProgram,
    checked_split,
    is_easy,
    is_sound,
    recover_primal,
    sense,
)

Oracle = Callable[[PyTree, Array], Any]


@record
class Bracket(Result):
    """A feasible solution of each program. The optimal value lies between their values, whatever the oracle did.

    Attributes:
        y: the dual solution.
        dual_value: `b @ y`, or the worst infinity if no feasible `y` was found.
        x, easy_x: the primal solution.
        primal_value: its objective, or the worst infinity if none was found.
    """

    y: Array
    dual_value: Array
    x: PyTree
    easy_x: PyTree
    primal_value: Array

    advice: ClassVar[dict[Status, str]] = {
        **Result.advice,
        Status.INACCURATE: "the two solutions do not prove the conclusion. Check the oracle, its width and the range "
        "of the search, or turn early_stopping off",
        Status.INVALID_INPUT: "the data are not finite, A does not take shift to the identity, or the width, epsilon "
        "or the range is not positive",
    }


@record
class Verdict(Bracket):
    """The result of `feasibility_test`. `separated` says that the oracle failed, so the optimum is beyond α."""

    separated: Array


def schedule(rank: Any, width: Any, trace_bound: Any, alpha: Any, epsilon: Any) -> tuple[Array, Array]:
    """Theorems 2 and 3: the count T = ⌈4R²ρ² ln r / (εα)²⌉, as a float, and the step size η = √(ln r / T)."""
    dtype = working_dtype([width, trace_bound, alpha, epsilon])
    named = {"rank": rank, "width": width, "trace_bound": trace_bound, "alpha": alpha, "epsilon": epsilon}
    rank, width, trace_bound, alpha, epsilon = (as_scalar(name, value, dtype) for name, value in named.items())
    return GameConstants(rank, width, trace_bound, 1.0, width).schedule(epsilon * alpha)


def feasibility_test(
    program: SplitProgram,
    oracle: Oracle,
    width: Any,
    alpha: Any,
    epsilon: Any,
    *,
    method: MultiplicativeWeights | None = None,
    max_steps: Any = None,
    history: int | History | None = None,
) -> Verdict:
    """Find a dual solution within ε|α| of α or better, or a primal solution beyond α (Theorems 2 and 3).

    Args:
        program: the pair of programs.
        oracle: `oracle(weights, alpha)` returns the `y` that maximises the product of the hard constraints' slack with
            `weights`, over the easy constraints and `b @ y` no worse than α (formulas 8 and 16). Any such `y` with a
            product of at least 0 will do, and NaN means that there is none. It may close over traced values.
        width: a bound on the eigenvalues of the slack of any `y` that the oracle returns.
        alpha: the guess of the optimal value. It is not 0.
        epsilon: the relative error allowed.
        method: by default `MultiplicativeWeights(schedule="paper", early_stopping=False)`.
        max_steps: a limit on the calls of the oracle. By default there is none but the theorems' own.
        history: how many steps to keep a record of.

    The status is `SOLVED` if the solution that comes back proves one of the two conclusions.
    """
    program = checked_split(program)
    method = MultiplicativeWeights(schedule="paper", early_stopping=False) if method is None else method
    expect_method("feasibility_test", method, (MultiplicativeWeights,))
    if method.schedule != "paper":
        raise ValueError('method: a test at one α takes schedule="paper"; the other schedules are for search')
    sign, dtype = sense(program), program.b.dtype
    alpha = sign * as_scalar("alpha", alpha, dtype)
    slack = as_scalar("epsilon", epsilon, dtype) * jnp.abs(alpha)
    game = OracleGame.of(program, as_scalar("width", width, dtype), alpha - slack, alpha + 2 * slack, oracle)
    test = SingleTest(method.early_stopping, method.stall, method.patience, method.step_scale)
    bracket, state = _run(test, game, jnp.zeros((), dtype), as_step_limit(max_steps, 2**31 - 1), as_history(history))

    separated = state.separated & (bracket.status != int(Status.INVALID_INPUT))
    excess = jnp.where(separated, alpha - sign * bracket.primal_value, sign * bracket.dual_value - alpha - slack)
    # The primal solution is accurate to the default tolerance of solve.
    allowed = 10 * as_tolerance(None, dtype) * jnp.abs(alpha) * separated.astype(dtype)
    return Verdict(**vars(_solved_if(excess <= allowed, bracket)), separated=separated)


def search(
    program: SplitProgram,
    oracle: Oracle,
    width: Any,
    lower: Any,
    upper: Any,
    *,
    method: MultiplicativeWeights | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: int | History | None = None,
) -> Bracket:
    """Solve both programs to a relative gap of `tol`, by tests of α between `lower` and `upper`.

    The oracle is as for `feasibility_test`, and `width` must hold for every α in the range. `method` is any
    `MultiplicativeWeights`. The status is `SOLVED` if the values of the two solutions are within `tol`.
    """
    program = checked_split(program)
    method = MultiplicativeWeights() if method is None else method
    expect_method("search", method, (MultiplicativeWeights,))
    sign, dtype = sense(program), program.b.dtype
    tol, ends = as_tolerance(tol, dtype), (as_scalar("lower", lower, dtype), as_scalar("upper", upper, dtype))
    low, high = scale(sign, ends[::sign])
    # Only a failed test gives a primal solution, so some α must lie beyond an optimum at the very end of the range.
    game = OracleGame.of(program, as_scalar("width", width, dtype), low - tol * jnp.abs(low) / 4, high, oracle)
    limit = as_step_limit(max_steps, method.default_max_steps)
    bracket, _ = _run(search_of(method), game, tol, limit, as_history(history))
    return _solved_if(relative_gap(sign * bracket.primal_value, sign * bracket.dual_value) <= tol, bracket)


def _solved_if(proven: Array, bracket: Bracket) -> Bracket:
    """`bracket` with the status that a proof earns. Invalid input has values of NaN, which prove nothing."""
    return dataclasses.replace(bracket, status=first_status((proven, Status.SOLVED), default=bracket.status))


def _play(method: Any, game: OracleGame, tol: Array, max_steps: Array, history: Any) -> tuple[Run, Array, Array]:
    """The run, whether the input is valid, and whether the best point meets the easy constraints."""
    valid = is_sound(game.program) & all_finite((game.width, game.low, game.high))
    valid &= (game.width > 0) & (game.low < game.high)
    run = iterate(method, Contest(game, tol), max_steps=jnp.where(valid, max_steps, 0), history=history)
    return run, valid, valid & all_finite(run.state.best.point) & is_easy(game.program, run.state.best.point)


@jax.jit
def _run(method: Any, game: OracleGame, tol: Array, max_steps: Array, history: Any) -> tuple[Bracket, Any]:
    """Play the game. Returns the verified solutions, with the status of a failed proof, and the last state."""
    run, valid, feasible = per_instance(_play, method, game, tol, max_steps, history)
    best, sign = run.state.best, sense(game.program)
    x, easy_x, primal_value = recover_primal(game.program, best.weights)
    x, easy_x = jax.tree.map(lambda leaf: finite_or_zero(leaf, valid), (x, easy_x))
    bracket = Bracket(
        earned_status(valid, run.status),
        run.steps,
        scale_history(run.history, 1, negate=sign < 0),
        y=finite_or_zero(best.point, feasible),
        dual_value=jnp.where(valid, sign * jnp.where(feasible, best.upper, jnp.inf), jnp.nan),
        x=x,
        easy_x=easy_x,
        primal_value=jnp.where(valid, primal_value, jnp.nan),
    )
    return bracket, run.state
