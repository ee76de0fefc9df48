"""One predictor-corrector step on the homogeneous embedding of a program with a quadratic objective.

The embedding is that of Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic
objectives". It drives three residuals and the products s∘y and τκ to zero together:

    rx = Px + Aᵀy + cτ,    ry = Ax + s − bτ,    rτ = κ + cᵀx + bᵀy + xᵀPx/τ.

In the end either (x, s, y)/τ is a solution, or τ is 0 and x or y is a certificate.

Near a solution, two rearrangements keep large terms from cancelling. The third equation is used through the identity
τ·rτ = sᵀy + τκ + xᵀrx − yᵀry. And the part of the step that goes with t = dτ/τ is sought as (x, y) plus a correction.
"""

import dataclasses
from itertools import accumulate, pairwise

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones.base import along
from jaxcone.core.loops import either
from jaxcone.core.pytrees import record, static
from jaxcone.core.reductions import largest, reduce_together, total
from jaxcone.methods.conic import ConicProblem, Point
from jaxcone.methods.interior_point.newton import System, cholesky_factor, qr_factors


@record
class Iterate:
    """A point of the embedding with its residuals rx and ry, and the product sᵀy.

    They share one vector, so that a step updates them in one kernel. A CPU hands work to another thread as soon as
    nine kernels are ready at once, and on a small program that hand-over costs more than the work.
    """

    unknowns: int = static()
    vector: Array
    sy: Array
    rises: Array | None
    """How many steps have raised sᵀy, which only a quadratic objective can make them do."""

    @staticmethod
    def join(x: Array, s: Array, y: Array, rx: Array, ry: Array, tau: Array, kappa: Array) -> Array:
        """The vector of these parts."""
        return jnp.concatenate([x, s, y, rx, ry, tau[None], kappa[None]])

    @property
    def parts(self) -> tuple[Array, ...]:
        """x, s, y, rx, ry, τ and κ."""
        n = self.unknowns
        m = (len(self.vector) - 2 * n - 2) // 3
        ends = list(accumulate([0, n, m, m, n, m]))
        return *(self.vector[start:stop] for start, stop in pairwise(ends)), self.tau, self.kappa

    @property
    def point(self) -> Point:
        """x, s and y, not yet divided by τ."""
        return Point(*self.parts[:3])

    @property
    def tau(self) -> Array:
        """τ, the scale of a solution."""
        return self.vector[-2]

    @property
    def kappa(self) -> Array:
        """κ, the scale of a certificate."""
        return self.vector[-1]


def first_iterate(problem: ConicProblem) -> Iterate:
    """x = 0 and s = y = e, which is on the embedding's central path. A start is pulled a little toward it."""
    e, one = problem.blocks.identity(problem.b), jnp.ones((), problem.b.dtype)
    rises = None if problem.P is None else jnp.int32(0)
    if problem.start is None:
        rx, ry = problem.At @ e + problem.c, e - problem.b
        vector = Iterate.join(jnp.zeros_like(rx), e, e, rx, ry, one, one)
        return Iterate(len(rx), vector, problem.blocks.rank * one, rises)
    x, s, y = problem.start
    pull = 0.01
    x, s, y = (1 - pull) * x, (1 - pull) * s + pull * e, (1 - pull) * y + pull * e
    rx = problem.At @ y + problem.c + (0 if problem.P is None else problem.P @ x)
    kappa = (s @ y + pull) / (problem.blocks.rank + 1)
    return Iterate(len(x), Iterate.join(x, s, y, rx, x @ problem.At + s - problem.b, one, kappa), s @ y, rises)


class _Newton:
    """The Newton equations of one iterate, factored in the scaled space, where s and y are both λ."""

    def __init__(self, problem: ConicProblem, now: Iterate, careful: Array, passes: int) -> None:
        _, s, y = now.point
        self.blocks, self.careful, self.passes = problem.blocks, careful, passes
        self.scaling = problem.blocks.scaling(s, y)
        # An equality's regularisation is 1/weight². QR bears twice the digits that Cholesky's method does.
        eps, number = float(jnp.finfo(s.dtype).eps), s.dtype.type
        self.weight = jnp.where(careful & self.blocks.has_equalities, number(eps**-0.5), number(eps**-0.25))
        P, Bt = problem.P, self.scaled(problem.At)
        D = self.conic(jnp.ones_like(s)) if self.blocks.has_equalities else None
        R, self.Qt = either(careful, lambda: qr_factors(P, Bt, D)[:2], lambda: (cholesky_factor(P, Bt), Bt))
        self.system = System(P, Bt, D, self.weight, R)

    def _heavy(self, v: Array) -> Array:
        return v * along(jnp.where(self.blocks.equalities, self.weight, 1), v) if self.blocks.has_equalities else v

    def scaled(self, v: Array) -> Array:
        """A change of the primal rows, in the scaled space."""
        return self._heavy(self.scaling.apply(v))

    def unscaled(self, v: Array) -> Array:
        """The change of y that a scaled `v` stands for."""
        return self.scaling.transpose(self._heavy(v))

    def conic(self, v: Array) -> Array:
        """`v` without its equalities."""
        return jnp.where(self.blocks.equalities, 0, v) if self.blocks.has_equalities else v

    def solve(self, *sides: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        """(u, v) for each (f, g)."""

        def refined() -> list[tuple[Array, Array]]:
            system, stacks = self.system._replace(Qt=self.Qt), tuple(map(jnp.stack, zip(*sides, strict=True)))
            u, v = lax.map(lambda side: system.refine(side[0], side[1], self.passes)[:2], stacks)
            return list(zip(u, v, strict=True))

        return either(self.careful, refined, lambda: self.system.estimate(*sides))


def advance(
    problem: ConicProblem, now: Iterate, careful: Array, centering: Array | None, passes: int, negligible: Array
) -> tuple[Iterate, Array]:
    """The next iterate and the length of the step, which is 0 if the direction was too inexact to take.

    A `careful` step factors by QR and refines each solve up to `passes` times. Any other must err by less than a
    hundredth of the residuals, or by less than `negligible`. A `centering` step holds τ and aims at the point of the
    central path that `problem.smoothing` names.
    """
    blocks, sy, (x, s, y, rx, ry, tau, kappa) = problem.blocks, now.sy, now.parts
    products = sy + tau * kappa
    mu = products / (blocks.rank + 1)
    newton = _Newton(problem, now, careful, passes)
    scaling = newton.scaling
    lam = scaling.point

    # Predict, and solve for the part (ut, vt) that goes with t. Once τ falls behind κ no solution is near, and that
    # part is small as it stands, with the right-hand side τ(−c, b).
    near = tau > kappa
    r, column = newton.scaled(jnp.stack([ry, jnp.where(near, 2 * s - ry, tau * problem.b)]))
    slope = jnp.where(near, -rx, -tau * problem.c)
    (u, v), (ut, vt) = newton.solve((rx, r - lam), (slope, column))
    u, v = -u, -v
    # The equation for t is pivot·t = constant + f·u + g·v: near a solution through the identity, else as it stands.
    # Waiting for u keeps this product from being the ninth kernel that is ready when the step starts.
    far_x = jnp.where(near | jnp.isnan(u[0]), 0, x)
    Px = jnp.zeros_like(x) if problem.P is None else problem.P @ far_x
    f, g = jnp.where(near, rx, tau * problem.c + 2 * Px), jnp.where(near, -r, column)
    pairs = (f * u, g * v), (f * ut - x * Px, g * vt), (rx * x, -ry * y)
    (top, bottom, own), (size,) = reduce_together(
        [jnp.concatenate(pair) for pair in pairs], [jnp.abs(jnp.concatenate([rx, ry]))]
    )
    pivot = jnp.where(near, products, tau * kappa) - bottom
    t = (top + jnp.where(near, 0, sy + own)) / pivot
    with_tau = vt + jnp.where(near, lam, 0)
    dy = newton.conic(v + t * with_tau)
    # The predictor has ds = −λ − dy and dκ/κ = −1 − t, so the rates of dy and τ give those of ds and κ.
    rates = jnp.concatenate([scaling.rates(dy), t[None]])
    shortfall = 1 - 1 / jnp.maximum(1, largest(jnp.maximum(-rates, 1 + rates)))

    # Correct, with Mehrotra's choice of centring and his second-order term.
    ds, second = -lam - dy, -tau * kappa * t * (1 + t)
    crossed = total(ds * dy) + second
    sigma = jnp.clip(shortfall + (1 - shortfall) ** 2 * crossed / products, shortfall, 1) ** 3
    target = sigma * mu
    if now.rises is not None:
        # That term can make the iterates cycle. Then keep only what the predictor's own step would leave of it.
        trust = jnp.where(now.rises < 3, 1, (1 - shortfall) ** 2)
        ds, second, crossed = trust * ds, trust * second, trust * crossed
    # P slows the gap but not the residuals. If they ran far ahead of it, x would run off along any ray of no cost.
    kept = sigma if problem.P is None else jnp.maximum(sigma, jnp.minimum(1, 1e-4 * mu / size))
    if centering is not None and problem.smoothing is not None:
        goal = jnp.minimum(problem.smoothing * tau**2, 10 * sy / max(blocks.rank, 1))
        target = jnp.where(centering, goal, target)
        kept, ds = jnp.where(centering, 0, kept), jnp.where(centering, 0, ds)
    d = scaling.divide(target * blocks.identity(s) - blocks.product(ds, dy)) - lam
    # Toward a certificate the step is a small difference of two large solutions, so solve for it with t guessed.
    guess = jnp.where(near, 0, (1 - sigma) * t)
    ((u, v),) = newton.solve(((kept - 1) * rx + guess * slope, (kept - 1) * r - d + guess * column))
    u, v = u - guess * ut, v - guess * vt
    far = (1 - sigma) * (products + own) + target - second - tau * kappa
    t = (total(jnp.concatenate([f * u, g * v])) + jnp.where(near, (kept - sigma) * own - crossed, far)) / pivot
    dkappa = (target - second) / (tau * kappa) - 1 - t
    if centering is not None:
        t, dkappa = jnp.where(centering, 0, t), jnp.where(centering, 0, dkappa)
    dy = newton.conic(v + t * with_tau)
    rates = jnp.concatenate([scaling.rates(jnp.stack([dy, d - dy])), jnp.stack([t, dkappa])])
    # Go very near the boundary only when both steps are nearly full, or the pair that blocks is left far off centre.
    reach = largest(-rates)
    fraction = 1 - jnp.clip(jnp.maximum(shortfall, reach - 1), 1e-4, 1e-2)
    if centering is not None:
        # A centring step that ends near a curved boundary lands as far off centre as it began, and the steps cycle.
        fraction = jnp.where(centering, 0.7, fraction)
    alpha = fraction / jnp.maximum(fraction, reach)

    # Step, if the residuals would change as the equations promise.
    carried = jnp.where(near, t, 0)
    dx, dy = u + t * ut + carried * x, newton.unscaled(v + t * vt) + carried * y
    moved = dx @ problem.At - (t * tau) * problem.b
    ds = newton.conic((kept - 1) * ry - moved)
    drx = problem.At @ dy + (t * tau) * problem.c + (0 if problem.P is None else problem.P @ dx)
    drift = largest(jnp.abs(jnp.concatenate([drx + (1 - kept) * rx, moved + ds + (1 - kept) * ry])))
    allowed = jnp.where(careful, jnp.inf, jnp.maximum(1e-2 * jnp.maximum(size, mu), negligible * tau))
    good = (alpha > 0) & (drift < allowed)

    change = Iterate.join(dx, ds, dy, drx, moved + ds, t * tau, dkappa * kappa)
    new = dataclasses.replace(now, vector=jnp.where(good, now.vector + alpha * change, now.vector))
    sy = total(new.point.s * new.point.y)
    rises = None if now.rises is None else jnp.where(good & (sy > now.sy), now.rises + 1, now.rises)
    return Iterate(len(x), new.vector, sy, rises), jnp.where(good, alpha, 0)
