"""One predictor-corrector step on the homogeneous embedding of a program with a quadratic objective.

The embedding is that of Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic
objectives". It drives three residuals and the products s∘y and τκ to zero together:

    rx = Px + Aᵀy + cτ,    ry = Ax + s − bτ,    rτ = κ + cᵀx + bᵀy + xᵀPx/τ.

In the end either (x, s, y)/τ is a solution, or τ is 0 and x or y is a certificate.

Near a solution, two rearrangements keep large terms from cancelling. The third equation is used through the identity
τ·rτ = sᵀy + τκ + xᵀrx − yᵀry. And the part of the step that goes with t = dτ/τ is sought as (x, y) plus a correction.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.interior_point.iterate import Iterate
from jaxcone.conic.interior_point.mehrotra import centering_share, longest_step
from jaxcone.conic.interior_point.scaled_system import ScaledSystem
from jaxcone.conic.kkt.interface import Vectors
from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import largest_entry


class RightHandSides(NamedTuple):
    """The scaled right-hand sides: of the residuals, and of the part of the step that goes with t.

    Once τ falls behind κ no solution is `near`. That part is then small as it stands, and solves for τ(−c, b).
    """

    near: Array
    residuals: Vectors
    tau_column: Vectors


class TauEquation(NamedTuple):
    """pivot·t = constant + f·u + g·v, for a step (u, v) + t·(ut, vt). It eliminates t from both directions.

    Attributes:
        dy: how the scaled y moves with t.
        imbalance: xᵀrx − yᵀry, the residuals' part of the constant.
    """

    f: Array
    g: Array
    pivot: Array
    ut: Array
    vt: Array
    dy: Array
    imbalance: Array


class Prediction(NamedTuple):
    """The predictor's scaled dy and its t, how far short of a full step it must stop, and the largest residual."""

    dy: Array
    t: Array
    shortfall: Array
    residual: Array


class Target(NamedTuple):
    """What the corrector aims at.

    Attributes:
        sigma, kept: the shares of the products, and of the residuals, that a full step leaves.
        mu: the value of every product after it.
        ds: the predictor's scaled ds, as far as its second-order term is trusted.
        tau_term, crossed: that term in τκ, and in all the products.
    """

    sigma: Array
    kept: Array
    mu: Array
    ds: Array
    tau_term: Array
    crossed: Array


class Direction(NamedTuple):
    """The corrector: the step (u, v) + t·(ut, vt), dκ/κ, and the scaled ds and dy."""

    u: Array
    v: Array
    t: Array
    dkappa: Array
    ds: Array
    dy: Array


def advance(
    scaled: Equilibrated, now: Iterate, refine: Array, centering: Array | None, passes: int
) -> tuple[Iterate, Array]:
    """The next iterate and the length of the step, which is 0 if the direction was too inexact to take.

    A step that is to `refine` gives each solve up to `passes` passes. Any other must err by less than a hundredth of
    the residuals, or negligibly. A `centering` step holds τ and aims at the point of the central path that
    `problem.smoothing` names.
    """
    problem = scaled.problem
    system = ScaledSystem(problem, now, refine, passes)
    rhs = right_hand_sides(problem, now, system)
    prediction, equation = predict(problem, now, system, rhs)
    target = corrector_target(problem, now, system, prediction, centering)
    direction = correct(now, system, rhs, equation, prediction, target, centering)
    length = step_length(system, prediction, direction, centering)
    change, errors = unscale(problem, now, system, rhs.near, equation, direction, target.kept)
    now, drift = rebalance(now, errors, refine)
    allowed = 1e-2 * jnp.maximum(prediction.residual, _mean_product(problem, now))
    negligible = scaled.negligible * now.tau
    if problem.blocks.has_matrices:
        # Where the optimum is not attained x grows without bound, and multiplies the error into the gap.
        negligible /= jnp.maximum(1, 1e-2 * largest_entry(now.x) / now.tau)
    is_accurate = drift < jnp.where(refine, jnp.inf, jnp.maximum(allowed, negligible))
    return update(now, change, length, (length > 0) & is_accurate)


def _mean_product(problem: ConicProblem, now: Iterate) -> Array:
    return now.products / (problem.blocks.degree + 1)


def right_hand_sides(problem: ConicProblem, now: Iterate, system: ScaledSystem) -> RightHandSides:
    """The right-hand sides of a step, from the residuals that the iterate carries."""
    _, s, _, rx, ry, tau, kappa = now.parts
    near = tau > kappa
    r = system.rows.apply(ry)
    if problem.blocks.has_matrices:
        # Scaling takes products of matrices there, and the scaled s is known.
        column = only_if(~near, lambda _: system.rows.apply(tau * problem.b), 2 * system.point - r)
    else:
        column = system.rows.apply(jnp.where(near, 2 * s - ry, tau * problem.b))
    return RightHandSides(near, (rx, r), (jnp.where(near, -rx, -tau * problem.c), column))


def predict(
    problem: ConicProblem, now: Iterate, system: ScaledSystem, rhs: RightHandSides
) -> tuple[Prediction, TauEquation]:
    """Newton's step toward zero residuals and zero products, and with it the equation for t."""
    (x, _, y, rx, ry, tau, kappa), (near, (_, r), tau_column) = now.parts, rhs
    (u, ut), (v, vt) = system.solve(jnp.stack([rx, tau_column[0]]), jnp.stack([r - system.point, tau_column[1]]))
    u, v = -u, -v
    # Near a solution the third equation is used through the identity, and elsewhere as it stands.
    Px = problem.curvature(jnp.where(near, 0, x))
    f, g = jnp.where(near, rx, tau * problem.c + 2 * Px), jnp.where(near, -r, tau_column[1])
    imbalance, residual = rx @ x - ry @ y, largest_entry(rx, ry)
    pivot = jnp.where(near, now.products, tau * kappa) - (f @ ut - x @ Px + g @ vt)
    equation = TauEquation(f, g, pivot, ut, vt, vt + jnp.where(near, system.point, 0), imbalance)
    t = (f @ u + g @ v + jnp.where(near, 0, now.sy + imbalance)) / pivot
    dy = system.conic(v + t * equation.dy)
    # The predictor has ds = −λ − dy and dκ/κ = −1 − t.
    inverse_step = jnp.maximum(jnp.max(system.cones.reach(None, dy), initial=-jnp.inf), jnp.maximum(-t, 1 + t))
    return Prediction(dy, t, 1 - longest_step(inverse_step), residual), equation


def corrector_target(
    problem: ConicProblem, now: Iterate, system: ScaledSystem, prediction: Prediction, centering: Array | None
) -> Target:
    """Mehrotra's choice of centring, and his second-order term."""
    (dy, t, shortfall, residual), mean = prediction, _mean_product(problem, now)
    ds, tau_term = -system.point - dy, -now.tau * now.kappa * t * (1 + t)
    crossed = ds @ dy + tau_term
    sigma = centering_share(shortfall, crossed, now.products)
    mu = sigma * mean
    if now.rises is not None:
        # That term can make the iterates cycle. Then keep only what the predictor's own step would leave of it.
        trust = jnp.where(now.rises < 3, 1, (1 - shortfall) ** 2)
        ds, tau_term, crossed = trust * ds, trust * tau_term, trust * crossed
    # P slows the gap but not the residuals. If they ran far ahead of it, x would run off along any ray of no cost.
    kept = sigma if problem.P is None else jnp.maximum(sigma, jnp.minimum(1, 1e-4 * mean / residual))
    if centering is not None and problem.smoothing is not None:
        goal = jnp.minimum(problem.smoothing * now.tau**2, 10 * now.sy / max(problem.blocks.degree, 1))
        mu, kept, ds = jnp.where(centering, goal, mu), jnp.where(centering, 0, kept), jnp.where(centering, 0, ds)
    return Target(sigma, kept, mu, ds, tau_term, crossed)


def correct(
    now: Iterate,
    system: ScaledSystem,
    rhs: RightHandSides,
    equation: TauEquation,
    prediction: Prediction,
    target: Target,
    centering: Array | None,
) -> Direction:
    """Newton's step toward the target."""
    (near, (rx, r), (slope, column)), (sigma, kept, mu, ds, tau_term, crossed) = rhs, target
    product, both = now.tau * now.kappa, system.cones.aim(mu, ds, prediction.dy) - system.point
    # Toward a certificate the step is a small difference of two large solutions, so solve for it with t guessed.
    guess = jnp.where(near, 0, (1 - sigma) * prediction.t)
    u, v = system.solve((kept - 1) * rx + guess * slope, (kept - 1) * r - both + guess * column)
    u, v = u - guess * equation.ut, v - guess * equation.vt
    far = (1 - sigma) * (now.products + equation.imbalance) + mu - tau_term - product
    constant = jnp.where(near, (kept - sigma) * equation.imbalance - crossed, far)
    t = (equation.f @ u + equation.g @ v + constant) / equation.pivot
    dkappa = (mu - tau_term) / product - 1 - t
    if centering is not None:
        t, dkappa = jnp.where(centering, 0, t), jnp.where(centering, 0, dkappa)
    dy = system.conic(v + t * equation.dy)
    return Direction(u, v, t, dkappa, both - dy, dy)


def step_length(system: ScaledSystem, prediction: Prediction, direction: Direction, centering: Array | None) -> Array:
    """Most of the way to the boundary of the cone, and at most 1."""
    in_cones = jnp.max(system.cones.reach(direction.ds, direction.dy), initial=-jnp.inf)
    inverse_step = jnp.maximum(in_cones, -jnp.minimum(direction.t, direction.dkappa))
    # Go very near the boundary only when both steps are nearly full, or the pair that blocks is left far off centre.
    fraction = 1 - jnp.clip(jnp.maximum(prediction.shortfall, inverse_step - 1), 1e-4, 1e-2)
    if not system.cones.blocks.is_symmetric or system.cones.blocks.has_matrices:
        # On matrices, or without a Jordan algebra, a pair that is left near the boundary blocks the next step too.
        fraction -= 0.2 * (1 - longest_step(inverse_step))
    if centering is not None:
        # A centring step that ends near a curved boundary lands as far off centre as it began, and the steps cycle.
        fraction = jnp.where(centering, 0.7, fraction)
    return longest_step(inverse_step, fraction)


def unscale(
    problem: ConicProblem,
    now: Iterate,
    system: ScaledSystem,
    near: Array,
    equation: TauEquation,
    direction: Direction,
    kept: Array,
) -> tuple[tuple[Array, ...], Vectors]:
    """The changes of the iterate's parts, and how far that of the residuals is from what the equations promise."""
    (x, _, y, rx, ry, tau, kappa), t = now.parts, direction.t
    carried = jnp.where(near, t, 0)
    dx = direction.u + t * equation.ut + carried * x
    dy = system.rows.transpose(direction.v + t * equation.vt) + carried * y
    moved = problem.A.apply(dx) - (t * tau) * problem.b
    ds = system.slack((kept - 1) * ry - moved, direction.ds)
    drx = problem.A.adjoint(dy) + (t * tau) * problem.c + problem.curvature(dx)
    errors = drx + (1 - kept) * rx, moved + ds + (1 - kept) * ry
    return (dx, ds, dy, drx, moved + ds, t * tau, direction.dkappa * kappa), errors


def rebalance(now: Iterate, errors: Vectors, refine: Array) -> tuple[Iterate, Array]:
    """Shift the regularisation after a refined step to spare the equation that erred more, and give that error."""
    if now.balance is None:
        return now, largest_entry(*errors)
    dual, primal = map(largest_entry, errors)
    digits = jnp.where(refine & (dual > 0), jnp.clip(jnp.log10(primal / dual), -3, 3), 0)
    return dataclasses.replace(now, balance=jnp.clip(now.balance + digits / 20, 0, 1)), jnp.maximum(dual, primal)


def update(now: Iterate, change: tuple[Array, ...], length: Array, accepted: Array) -> tuple[Iterate, Array]:
    """The iterate after a step of this length if it is `accepted`, and the length that was taken."""
    parts = (jnp.where(accepted, old + length * step, old) for old, step in zip(now.parts, change, strict=True))
    x, s, y, rx, ry, tau, kappa = parts
    sy = s @ y
    rises = None if now.rises is None else jnp.where(accepted & (sy > now.sy), now.rises + 1, now.rises)
    return Iterate(x, s, y, rx, ry, tau, kappa, sy, rises, now.balance), jnp.where(accepted, length, 0)
