"""One predictor-corrector step on the homogeneous embedding of a program with a quadratic objective.

The embedding is that of Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic
objectives". It drives three residuals and the products s∘y and τκ to zero together:

    rx = Px + Aᵀy + cτ,    ry = Ax + s − bτ,    rτ = κ + cᵀx + bᵀy + xᵀPx/τ.

In the end either (x, s, y)/τ is a solution, or τ is 0 and x or y is a certificate.

Two rearrangements keep large terms from cancelling near a solution. The third equation is used through the identity
τ·rτ = sᵀy + τκ + xᵀrx − yᵀry. And the part of the step that goes with t = dτ/τ is sought as (x, y) plus a correction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones.base import along
from jaxcone.core.loops import either
from jaxcone.core.reductions import largest, reduce_together, total
from jaxcone.methods.conic import ConicProblem, Point
from jaxcone.methods.interior_point.newton import System, cholesky_factor, qr_factors


class Iterate(NamedTuple):
    """A point of the embedding, with its residuals rx and ry and the product sᵀy."""

    x: Array
    s: Array
    y: Array
    tau: Array
    kappa: Array
    rx: Array
    ry: Array
    sy: Array

    @property
    def point(self) -> Point:
        """x, s and y, not yet divided by τ."""
        return Point(self.x, self.s, self.y)


def first_iterate(problem: ConicProblem) -> Iterate:
    """x = 0 and s = y = e, which is on the embedding's central path. A start is pulled a little toward it."""
    e, one = problem.blocks.identity(problem.b), jnp.ones((), problem.b.dtype)
    if problem.start is None:
        rx, ry = problem.At @ e + problem.c, e - problem.b
        return Iterate(jnp.zeros_like(rx), e, e, one, one, rx, ry, problem.blocks.rank * one)
    x, s, y = problem.start
    pull = 0.01
    x, s, y = (1 - pull) * x, (1 - pull) * s + pull * e, (1 - pull) * y + pull * e
    rx = problem.At @ y + problem.c + (0 if problem.P is None else problem.P @ x)
    return Iterate(x, s, y, one, (s @ y + pull) / (problem.blocks.rank + 1), rx, x @ problem.At + s - problem.b, s @ y)


def advance(
    problem: ConicProblem, now: Iterate, careful: Array, centering: Array | None, passes: int, negligible: Array
) -> tuple[Iterate, Array]:
    """The next iterate and the length of the step, which is 0 if the direction was too inexact to take.

    A `careful` step factors by QR and refines each solve up to `passes` times. A `centering` step holds τ and aims at
    the point of the central path that `problem.smoothing` names.
    """
    P, At, blocks = problem.P, problem.At, problem.blocks
    x, s, y, tau, kappa, rx, ry, sy = now
    products = sy + tau * kappa
    mu = products / (blocks.rank + 1)

    # Scale. In the scaled space s and y are both λ.
    scaling = blocks.scaling(s, y)
    lam = scaling.point
    # An equality is regularised by one over its weight squared. QR bears twice the digits that Cholesky's method does.
    eps = float(jnp.finfo(x.dtype).eps)
    weight = jnp.where(careful, eps**-0.5, eps**-0.25).astype(x.dtype)

    def heavy(v: Array) -> Array:
        return v * along(jnp.where(blocks.equalities, weight, 1), v) if blocks.has_equalities else v

    def conic(v: Array) -> Array:
        return jnp.where(blocks.equalities, 0, v) if blocks.has_equalities else v

    Bt = heavy(scaling.apply(At))
    R, Qt = either(careful, lambda: qr_factors(P, Bt), lambda: (cholesky_factor(P, Bt), Bt))
    system = System(P, Bt, conic(jnp.ones_like(s)) if blocks.has_equalities else None, weight, R)

    def solve(*sides: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        def refined() -> list[tuple[Array, Array]]:
            u, v = lax.map(
                lambda side: system._replace(Qt=Qt).refine(*side, passes)[:2],
                tuple(map(jnp.stack, zip(*sides, strict=True))),
            )
            return list(zip(u, v, strict=True))

        return either(careful, refined, lambda: system.estimate(*sides))

    # Predict. When τ falls behind κ no solution is near, and the plain column (−c, b) is the small one.
    near = tau > kappa
    r, column = heavy(scaling.apply(jnp.stack([ry, jnp.where(near, 2 * s - ry, tau * problem.b)])))
    slope = jnp.where(near, -rx, -tau * problem.c)
    (u, v), (ut, vt) = solve((-rx, lam - r), (slope, column))

    def against_residuals(u: Array, v: Array) -> Array:
        return jnp.concatenate([rx * u, -r * v])

    own = jnp.concatenate([rx * x, -ry * y])
    (top, bottom), (size,) = reduce_together(
        [against_residuals(u, v), jnp.where(near, 0, own) - against_residuals(ut, vt)],
        [jnp.abs(jnp.concatenate([rx, ry]))],
    )
    pivot = products + bottom
    t = top / pivot
    with_tau = vt + jnp.where(near, lam, 0)
    dy = conic(v + t * with_tau)
    # The predictor has ds = −λ − dy and dκ/κ = −1 − t, so the rates of dy and τ give those of ds and κ.
    rates = jnp.concatenate([scaling.rates(dy), t[None]])
    shortfall = 1 - 1 / jnp.maximum(1, largest(jnp.maximum(-rates, 1 + rates)))

    # Correct, with Mehrotra's choice of centring and his second-order term.
    sigma = shortfall**3
    target, ds, second = sigma * mu, -lam - dy, -tau * kappa * t * (1 + t)
    # P slows the gap but not the residuals. If they ran far ahead of it, x would run off along any ray of no cost.
    kept = sigma if P is None else jnp.maximum(sigma, jnp.minimum(1, 1e-4 * mu / size))
    if centering is not None and problem.smoothing is not None:
        goal = jnp.minimum(problem.smoothing * tau**2, 10 * sy / max(blocks.rank, 1))
        target, kept, ds = (
            jnp.where(centering, goal, target),
            jnp.where(centering, 0, kept),
            jnp.where(centering, 0, ds),
        )
    d = scaling.divide(target * blocks.identity(s) - blocks.product(ds, dy)) - lam
    # Toward a certificate the step is a small difference of two large solutions, so solve for it with t guessed.
    guess = jnp.where(near, 0, (1 - sigma) * t)
    ((u, v),) = solve(((kept - 1) * rx + guess * slope, (kept - 1) * r - d + guess * column))
    u, v = u - guess * ut, v - guess * vt
    t = (total(jnp.concatenate([rx * u, -r * v - ds * dy]) + (kept - sigma) * own) - second) / pivot
    dkappa = (target - second) / (tau * kappa) - 1 - t
    if centering is not None:
        t, dkappa = jnp.where(centering, 0, t), jnp.where(centering, 0, dkappa)
    dy = conic(v + t * with_tau)
    rates = jnp.concatenate([scaling.rates(jnp.stack([dy, d - dy])), jnp.stack([t, dkappa])])
    fraction = 1 - jnp.clip(shortfall, 1e-4, 1e-2)
    alpha = fraction / jnp.maximum(fraction, largest(-rates))

    # Step, if the residuals would change as the equations promise.
    carried = jnp.where(near, t, 0)
    dx = u + t * ut + carried * x
    dy = scaling.transpose(heavy(v + t * vt)) + carried * y
    moved = dx @ At - (t * tau) * problem.b
    ds = conic((kept - 1) * ry - moved)
    drx, dry = At @ dy + (t * tau) * problem.c + (0 if P is None else P @ dx), moved + ds
    drift = largest(jnp.abs(jnp.concatenate([drx + (1 - kept) * rx, dry + (1 - kept) * ry])))
    good = (alpha > 0) & (
        drift < jnp.where(careful, jnp.inf, jnp.maximum(1e-2 * jnp.maximum(size, mu), negligible * tau))
    )

    def step(old: Array, change: Array) -> Array:
        return jnp.where(good, old + alpha * change, old)

    s, y = step(s, ds), step(y, dy)
    sy = total(s * y)
    moved_on = Iterate(
        step(x, dx), s, y, step(tau, t * tau), step(kappa, dkappa * kappa), step(rx, drx), step(ry, dry), sy
    )
    return moved_on, jnp.where(good, alpha, 0)
