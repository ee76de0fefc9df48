"""The iteration: residuals, test, scale, predict, correct, step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import settings, where
from jaxcone.core.status import Status, first_status, has_status
from jaxcone.methods.conic import ConicMethod, ConicProblem, Point
from jaxcone.methods.interior_point import newton
from jaxcone.methods.interior_point.newton import K
from jaxcone.methods.interior_point.equilibration import Equilibrated, equilibrate
from jaxcone.methods.optimality import Assessment, assess, certificate_tolerance


class State(NamedTuple):
    scaled: Equilibrated
    point: Point
    tau: Array
    kappa: Array
    assessment: Assessment
    best: Point
    best_error: Array
    careful: Array
    stalls: Array
    step_length: Array
    debug: Array


@settings
class InteriorPoint(ConicMethod):
    equilibration_passes: int = int(K("EQ", 4))
    refinement_passes: int = int(K("REF", 8))

    def init(self, problem: ConicProblem) -> State:
        scaled = equilibrate(problem, self.equilibration_passes)
        p = scaled.problem
        e = p.blocks.identity(p.b)
        one = jnp.ones((), p.c.dtype)
        point = Point(jnp.zeros_like(p.c), e, e)
        assessment = assess(p, scaled.units, point, one)
        return State(scaled, point, one, one, assessment, point, assessment.errors.worst, jnp.asarray(False), jnp.int32(0), one, one)

    def step(self, problem: ConicProblem, state: State) -> State:
        p, (x, s, y), tau, kappa = state.scaled.problem, state.point, state.tau, state.kappa
        blocks, dtype = p.blocks, x.dtype
        eps = float(jnp.finfo(dtype).eps)
        rx, ry = state.assessment.dual_residual, state.assessment.primal_residual
        total = state.assessment.complementarity + tau * kappa
        mu = total / (blocks.rank + 1)

        scaling = blocks.scaling(s, y)
        lam = scaling.point
        equalities = blocks.mask(lambda cone: not cone.has_interior) if blocks.has_equalities else None
        weight = newton.equality_weight(dtype, state.careful)

        def heavy(v):
            return v if equalities is None else v * jnp.where(equalities, weight, 1).reshape((1,) * (v.ndim - 1) + (-1,))

        def conic(v):
            return v if equalities is None else jnp.where(equalities, 0, v)

        system = newton.factorize(p.P, heavy(scaling.apply(p.At)), equalities, weight, state.careful)
        size = jnp.maximum(jnp.max(jnp.abs(jnp.concatenate([rx, ry]))), K("MUF", 1e-3) * mu)
        allowed = K("ALLOW", 1e-4) * size

        shift = tau * K("SH", 1) > kappa
        r, column = heavy(scaling.apply(jnp.stack([ry, jnp.where(shift, 2 * s - ry, tau * p.b)])))
        u, v, error = newton.solve(system, jnp.stack([-rx, jnp.where(shift, -rx, -tau * p.c)]), jnp.stack([lam - r, column]), allowed, self.refinement_passes)
        pivot = total + jnp.where(shift, 0, x @ rx - y @ ry) - rx @ u[1] + r @ v[1]
        along = v[1] + jnp.where(shift, lam, 0)

        t = (rx @ u[0] - r @ v[0]) / pivot
        dy = conic(v[0] + t * along)
        ds = -lam - dy
        rates = jnp.concatenate([scaling.rates(dy), t[None]])
        alpha = 1 / jnp.maximum(1, jnp.max(jnp.maximum(-rates, 1 + rates)))
        sigma = (1 - alpha) ** 3
        
        second = tau * kappa * t * (-1 - t)
        damp = 1
        d = scaling.divide(sigma * mu * blocks.identity(s) - damp * blocks.product(ds, dy)) - lam
        dk = (sigma * mu - damp * second) / (tau * kappa) - 1
        uc, vc, error2 = newton.solve(system, ((sigma - 1) * rx)[None], ((sigma - 1) * r - d)[None], allowed, self.refinement_passes)
        t = (rx @ uc[0] - r @ vc[0] - damp * (ds @ dy + second)) / pivot
        dy = conic(vc[0] + t * along)
        rates = jnp.concatenate([scaling.rates(jnp.stack([dy, d - dy])), jnp.stack([t, dk - t])])
        fraction = 1 - jnp.clip(K("FM", 1) * (1 - alpha), K("FMIN", 1e-2), K("FMAX", 1e-2))
        alpha = fraction / jnp.maximum(fraction, jnp.max(-rates))

        carried = jnp.where(shift, t, 0)
        dx = uc[0] + t * u[1] + carried * x
        dy = scaling.transpose(heavy(vc[0] + t * v[1])) + carried * y
        ds = conic((sigma - 1) * ry - dx @ p.At + (t * tau) * p.b)

        error = jnp.maximum(error, error2) / size
        rough = ~(error < K("ROUGH", 1e-2))
        good = (alpha > 0) & (state.careful | ~rough)
        moved = (Point(x + alpha * dx, s + alpha * ds, y + alpha * dy), tau * (1 + alpha * t), kappa * (1 + alpha * (dk - t)))
        point, tau, kappa = where(good, moved, (state.point, tau, kappa))
        assessment = assess(p, state.scaled.units, point, tau)
        better = assessment.errors.worst < state.best_error
        best = where(better, Point(*(vector / tau for vector in point)), state.best)
        stalls = jnp.where(good & (alpha > 1e-3), 0, state.stalls + jnp.where(good, 1, 2))
        return State(state.scaled, point, tau, kappa, assessment, best, jnp.where(better, assessment.errors.worst, state.best_error), state.careful | ~good, stalls, alpha, error)

    def done(self, problem: ConicProblem, state: State) -> Array:
        errors, strict = state.assessment.errors, 0.9 * certificate_tolerance(problem.tol)
        return first_status(
            (errors.worst <= 0.9 * problem.tol, Status.SOLVED),
            (errors.infeasibility <= strict, Status.INFEASIBLE),
            (errors.unboundedness <= strict, Status.UNBOUNDED),
            (state.stalls >= 4, Status.INACCURATE),
        )

    def observe(self, problem: ConicProblem, state: State) -> dict[str, Array]:
        errors = state.assessment.errors
        return {"primal_residual": errors.primal, "dual_residual": errors.dual, "gap": errors.gap, "step_length": state.step_length,
          "inf": errors.infeasibility, "unb": errors.unboundedness, "tau": state.tau, "kappa": state.kappa, "sy": state.assessment.complementarity, "careful": state.careful*1.0, "err": state.debug}

    def answer(self, problem: ConicProblem, state: State, status: Array) -> Point:
        proof = has_status(status, Status.INFEASIBLE, Status.UNBOUNDED)
        return state.scaled.restore(where(proof, state.point, state.best))
