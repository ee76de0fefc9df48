"""An interior-point method for the soft margin, with the slack of each point eliminated.

The support of a soft margin is a fixed share of the points, so no small working set holds it. As a general program
it has an unknown for each point. Here a step solves one system in (w, b) alone, and costs points × dimension².

It shares Mehrotra's rules and the dense factorisation with `InteriorPoint`. Its loop stays apart because it needs no
embedding, being always feasible and bounded, and because it stops on proven bounds, relative to the value alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxcone.backend.loops import repeat
from jaxcone.conic.interior_point.mehrotra import centering_share, longest_step
from jaxcone.conic.kkt.dense import cholesky_factor
from jaxcone.core.bounds import Bounds, relative_gap
from jaxcone.core.pytrees import add_scaled, all_finite, record, settings, where
from jaxcone.core.status import Status, first_status

_PATIENCE = 8
_TO_BOUNDARY = 0.99


@record
class Hinge:
    """Minimise ½‖w‖²/C + Σ max(0, 1 − rows·(w, b)), where a row is sign · (point, 1), or zeros where masked."""

    rows: Array
    C: Array
    tol: Array
    valid: Array

    @property
    def signs(self) -> Array:
        """The labels as +1 and −1, and 0 where masked."""
        return self.rows[:, -1]

    def bounds(self, plane: Array, shares: Array) -> Bounds:
        """The value of any `plane` (w, b), and the dual value of any `shares` of C, once the classes' totals agree."""
        losses = jnp.where(self.signs != 0, jnp.maximum(1 - self.rows @ plane, 0), 0)
        shares = jnp.where(self.signs != 0, jnp.clip(shares, 0, 1), 0)
        plus, minus = (jnp.sum(jnp.where(side, shares, 0)) for side in (self.signs > 0, self.signs < 0))
        shares = shares * jnp.minimum(jnp.where(self.signs > 0, minus / plus, plus / minus), 1)
        pull = (shares @ self.rows)[:-1]
        upper = plane[:-1] @ (plane[:-1] / self.C) / 2 + jnp.sum(losses)
        return Bounds(upper, plane, jnp.sum(shares) - (self.C * pull) @ pull / 2, shares)


class HingeIterate(NamedTuple):
    """`primal` stacks each point's surplus over the margin and its loss. `dual` stacks its share of C and the rest."""

    plane: Array
    primal: Array
    dual: Array


@record
class HingeState:
    """The iterate, the best bounds so far, and how many steps in a row made no progress."""

    point: HingeIterate
    best: Bounds
    idle_steps: Array


@settings
class SoftMargin:
    """Mehrotra's predictor and corrector. `refinement_passes` is as in `InteriorPoint`, but one is always enough."""

    refinement_passes: int = 1

    def init(self, problem: Hinge) -> HingeState:
        ones = jnp.ones_like(problem.signs)
        point = HingeIterate(jnp.zeros_like(problem.rows[0]), jnp.stack([ones, 2 * ones]), jnp.stack([ones, ones]) / 2)
        return HingeState(point, problem.bounds(point.plane, 0 * ones + jnp.finfo(ones.dtype).tiny), jnp.int32(0))

    def step(self, problem: Hinge, state: HingeState) -> HingeState:
        used, (_, primal, dual) = problem.signs != 0, state.point
        direction = _newton(problem, state.point, min(self.refinement_passes, 1) + 1)

        def inverse_step(step: HingeIterate) -> Array:
            return jnp.max(jnp.maximum(-step.primal / primal, -step.dual / dual))

        def products(point: HingeIterate) -> Array:
            return jnp.sum(jnp.where(used[None], point.primal * point.dual, 0))

        guess, total = direction(jnp.zeros_like(primal)), products(state.point)
        sigma = centering_share(1 - longest_step(inverse_step(guess)), products(guess), total)
        step = direction(sigma * total / (2 * jnp.sum(used).astype(total.dtype)) - guess.primal * guess.dual)
        point = add_scaled(state.point, longest_step(inverse_step(step), _TO_BOUNDARY), step)

        sound = all_finite(point)
        best = state.best.tighten(problem.bounds(point.plane, point.dual[0]))
        # Far from the optimum the bounds can stand still for long, while the products fall.
        gap, old_gap = best.upper - best.lower, state.best.upper - state.best.lower
        progress = (gap < 0.99 * old_gap) | (products(point) > 1e-3 * jnp.minimum(gap, jnp.abs(best.upper)))
        idle_steps = jnp.where(sound, jnp.where(progress, 0, state.idle_steps + 1), _PATIENCE)
        point = where(sound, point, state.point)
        return HingeState(point, best, idle_steps.astype(jnp.int32))

    def done(self, problem: Hinge, state: HingeState) -> Array:
        error = relative_gap(state.best.lower, state.best.upper)
        # The plane is less accurate than the value, so go on past the tolerance while that is easy.
        return first_status(
            (~problem.valid, Status.INVALID_INPUT),
            ((error <= problem.tol / 100) | ((error <= problem.tol) & (state.idle_steps > 0)), Status.SOLVED),
            (state.idle_steps >= _PATIENCE, Status.INACCURATE),
        )

    def observe(self, problem: Hinge, state: HingeState) -> dict[str, Array]:
        return {"lower": state.best.lower, "upper": state.best.upper}


def newton_weights(problem: Hinge, point: HingeIterate) -> Array:
    """Each point's weight in the Newton system, which is huge only for points on the margin."""
    return jnp.where(problem.signs != 0, 1 / jnp.sum(point.primal / point.dual, 0), 0)


def _newton(problem: Hinge, point: HingeIterate, passes: int) -> Callable[[Array], HingeIterate]:
    """Newton's step toward primal · dual = target, as a function of the target."""
    rows, used, (plane, primal, dual) = problem.rows, problem.signs != 0, point
    ridge, scaling = jnp.full_like(plane, 1 / problem.C).at[-1].set(0), newton_weights(problem, point)
    # The whole matrix shrinks as 1/C, so no floor would be small beside it.
    factor = cholesky_factor(jnp.diag(ridge), (jnp.sqrt(scaling)[:, None] * rows).T, 0).T
    shortfall = 1 + primal[0] - primal[1] - rows @ plane

    def refine(step: tuple[Array, Array]) -> tuple[Array, Array]:
        """A pass on the plane's unreduced equation. It reads the points twice, and `Factors.refine` three times."""
        move = cho_solve((factor, True), (dual[0] + step[1]) @ rows - ridge * (plane + step[0]))
        return step[0] + move, step[1] - scaling * (rows @ move)

    def direction(target: Array) -> HingeIterate:
        relief = target / dual - primal
        move, gain = repeat(passes, refine, (jnp.zeros_like(plane), scaling * (shortfall + relief[0] - relief[1])))
        change = jnp.stack([gain, -gain])
        return HingeIterate(move, jnp.where(used[None], relief - primal / dual * change, 0), change)

    return direction
