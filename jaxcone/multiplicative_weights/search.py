"""The α-feasibility test and the search over α, as methods for the driver. A step is one call of the oracle."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.core.bounds import Bounds, relative_gap
from jaxcone.core.pytrees import PyTree, record, settings, where
from jaxcone.core.status import Status, first_status
from jaxcone.multiplicative_weights.game import Game, Reply

_GOOD_ENOUGH = 2e-3
"""The proven error at which the adaptive schedule gives up on a tolerance that is out of its reach."""

_OUT_OF_REACH = 2e-4
"""A tenth of that error takes up to a hundred times the steps."""

_LOOK_BACK, _LAST_RANGE = 9, 1e-3
"""The constant schedule compares a value with that so many steps before, and ends at a range of this share of D."""


class Contest(NamedTuple):
    """The problem that a search runs on: a game and a tolerance."""

    game: Game
    tol: Array


@record
class AlphaTest:
    """One α-feasibility test in progress. `slack` is the paper's εα, so α may have either sign."""

    alpha: Array
    slack: Array
    mean: PyTree
    count: Array
    last_value: Array
    calm_steps: Array

    def after(self, reply: Reply, share: Array, calm_steps: Array) -> "AlphaTest":
        """The test one step later. The oracle's point enters the mean with this `share`."""
        mean = jax.tree.map(lambda old, new: old + share * (new - old), self.mean, reply.point)
        return AlphaTest(self.alpha, self.slack, mean, self.count + 1, reply.bounds.upper, calm_steps)


@record
class SearchState:
    """`low` and `high` steer the search. Early stopping moves `high` without proof: only `best` is proven."""

    trial: AlphaTest
    low: Array
    high: Array
    best: Bounds
    tests: Array
    separated: Array


def _next_trial(mean: PyTree, low: Array, high: Array) -> AlphaTest:
    """Test a third of the way up, to within a third: either answer leaves two thirds of the range."""
    third = (high - low) / 3
    return AlphaTest(low + third, third, mean, jnp.int32(0), jnp.zeros_like(low), jnp.int32(0))


@settings
class _AlphaSearch:
    """What the three schedules share. The settings are those of `MultiplicativeWeights`."""

    early_stopping: bool
    stall: float
    patience: int
    step_scale: float

    def init(self, contest: Contest) -> SearchState:
        mean, low, high = contest.game.opening()
        trial = _next_trial(mean, low, high)
        best = contest.game.play(mean, jnp.zeros_like(low), trial.alpha).bounds
        return SearchState(trial, low, high, best, jnp.int32(0), jnp.asarray(False))

    def observe(self, contest: Contest, state: SearchState) -> dict[str, Array]:
        return {"lower": state.best.lower, "upper": state.best.upper, "alpha": state.trial.alpha}


@settings
class PaperSearch(_AlphaSearch):
    """The search of §3: each test starts afresh from uniform weights, with the theorem's step size and count."""

    def step(self, contest: Contest, state: SearchState) -> SearchState:
        trial, constants = state.trial, contest.game.constants()
        count = trial.count.astype(state.low.dtype)
        steps, rate = constants.schedule(trial.slack)
        sharpness = self.step_scale * rate * count / constants.width
        reply = contest.game.play(trial.mean, sharpness, trial.alpha)

        value, started = reply.bounds.upper, trial.count > 0
        calm = (trial.count > 1) & (jnp.abs(value - trial.last_value) < self.stall * jnp.abs(trial.last_value))
        calm_steps = jnp.where(calm, trial.calm_steps + 1, 0)
        beaten = self.early_stopping & started & (value < trial.alpha)
        accepted = (count >= steps) | beaten | (self.early_stopping & (calm_steps >= self.patience))
        separated = reply.separated
        over = separated | accepted

        low = jnp.where(separated, trial.alpha, state.low)
        high = jnp.where(accepted & ~separated, jnp.minimum(trial.alpha + trial.slack, value), state.high)
        trial = where(over, _next_trial(trial.mean, low, high), trial.after(reply, 1 / (count + 1), calm_steps))
        tests = state.tests + over.astype(jnp.int32)
        return SearchState(trial, low, high, state.best.tighten(reply.bounds), tests, separated)

    def done(self, contest: Contest, state: SearchState) -> Array:
        # Without early stopping the range holds the optimum, and a narrower one always tightens the proven bounds.
        floor = 8 * float(jnp.finfo(state.low.dtype).eps)
        least = jnp.maximum(max(floor, self.stall), contest.tol / 4) if self.early_stopping else floor
        return first_status(
            (contest.game.error(state.best) <= contest.tol, Status.SOLVED),
            (~(relative_gap(state.low, state.high) > least), Status.INACCURATE),
        )


@settings
class SingleTest(PaperSearch):
    """The first test of a search, alone. A range of (α − εα, α + 2εα) makes it the test of α to within εα."""

    def done(self, contest: Contest, state: SearchState) -> Array:
        return first_status((state.tests > 0, Status.SOLVED))


class ResumedState(NamedTuple):
    """A search, with the mean and the count of the last accepted test, and the values of this test's last steps."""

    search: SearchState
    accepted: tuple[PyTree, Array]
    recent: Array

    @property
    def best(self) -> Bounds:
        return self.search.best


@settings
class ConstantSearch(_AlphaSearch):
    """The settings of an early program by the paper's first author: a step of 1 on data of diameter 1, whatever the
    width; tests that resume the last accepted one; a stall test against nine steps back; and a range that is halved.
    """

    def init(self, contest: Contest) -> ResumedState:  # type: ignore[override]
        search = super().init(contest)
        trial = _middle_trial(search.trial.mean, search.trial.count, search.low, search.high)
        recent = jnp.full(_LOOK_BACK, jnp.inf, search.low.dtype)
        return ResumedState(dataclasses.replace(search, trial=trial), (trial.mean, trial.count), recent)

    def step(self, contest: Contest, state: ResumedState) -> ResumedState:
        search, trial, constants = state.search, state.search.trial, contest.game.constants()
        count = trial.count.astype(search.low.dtype)
        reply = contest.game.play(trial.mean, self.step_scale * count / constants.diameter, trial.alpha)

        value, steps_in_test = reply.bounds.upper, trial.count - state.accepted[1]
        calm_steps = jnp.where(jnp.abs(value - state.recent[0]) < self.stall * jnp.abs(value), trial.calm_steps + 1, 0)
        beaten = (trial.count > 0) & (value <= trial.alpha)
        ended = self.early_stopping & (calm_steps >= self.patience)
        ended |= steps_in_test.astype(count.dtype) >= constants.schedule(trial.slack)[0]
        accepted = ~reply.separated & (beaten | ended)
        over = accepted | reply.separated

        low, high = jnp.where(reply.separated, trial.alpha, search.low), jnp.where(accepted, trial.alpha, search.high)
        resumed = where(accepted, (trial.mean, trial.count), state.accepted)
        trial = where(over, _middle_trial(*resumed, low, high), trial.after(reply, 1 / (count + 1), calm_steps))
        tests = search.tests + over.astype(jnp.int32)
        search = SearchState(trial, low, high, search.best.tighten(reply.bounds), tests, reply.separated)
        return ResumedState(search, resumed, jnp.where(over, jnp.inf, jnp.append(state.recent[1:], value)))

    def done(self, contest: Contest, state: ResumedState) -> Array:
        share = _LAST_RANGE if self.early_stopping else 8 * float(jnp.finfo(state.recent.dtype).eps)
        return first_status(
            (contest.game.error(state.best) <= contest.tol, Status.SOLVED),
            (~(state.search.high - state.search.low > share * contest.game.constants().diameter), Status.INACCURATE),
        )

    def observe(self, contest: Contest, state: ResumedState) -> dict[str, Array]:  # type: ignore[override]
        return super().observe(contest, state.search)


def _middle_trial(mean: PyTree, count: Array, low: Array, high: Array) -> AlphaTest:
    """Test the middle of the range, resuming from `count` steps with this `mean`."""
    return AlphaTest((low + high) / 2, (high - low) / 4, mean, count, jnp.zeros_like(low), jnp.int32(0))


@settings
class AdaptiveSearch(_AlphaSearch):
    """One long test whose α follows the proven bounds, so that nothing learned is thrown away.

    The t-th loss has weight t, and the step size falls as 1/√t, which needs no horizon. It is larger than the
    theorem's, since the width is met only by a point that is aligned with a constraint: a typical loss is smaller
    by about the root of the dimension.
    """

    def step(self, contest: Contest, state: SearchState) -> SearchState:
        trial, constants = state.trial, contest.game.constants()
        count = trial.count.astype(state.low.dtype)
        sharpness = constants.boost * self.step_scale * jnp.sqrt(constants.log_rank * count)
        reply = contest.game.play(trial.mean, sharpness / constants.width, trial.alpha)
        best = state.best.tighten(reply.bounds)
        low = jnp.maximum(jnp.where(reply.separated, trial.alpha, state.low), best.lower)
        high = jnp.minimum(state.high, best.upper)
        trial = trial.after(reply, 2 / (count + 2), trial.calm_steps)
        trial = dataclasses.replace(_next_trial(trial.mean, low, high), count=trial.count)
        return SearchState(trial, low, high, best, state.tests, reply.separated)

    def done(self, contest: Contest, state: SearchState) -> Array:
        error = contest.game.error(state.best)
        hopeless = self.early_stopping & (error <= _GOOD_ENOUGH) & (contest.tol < _OUT_OF_REACH)
        return first_status((error <= contest.tol, Status.SOLVED), (hopeless, Status.INACCURATE))
