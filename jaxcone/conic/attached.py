"""Derivatives for a solution of a cone program that some other method found."""

from functools import partial

from jax import Array, lax

from jaxcone.backend.batching import per_instance
from jaxcone.backend.loops import while_loop
from jaxcone.conic.equilibration import equilibrate
from jaxcone.conic.interior_point.warm_start import Warm
from jaxcone.conic.kkt.linearization import linearize
from jaxcone.conic.program import Program
from jaxcone.conic.sensitivity import Answer, by_equilibrating, differentiable
from jaxcone.conic.standard_form import StandardForm, checked, checked_point
from jaxcone.core.graft import graft
from jaxcone.core.numerics import dot, rounding
from jaxcone.core.pytrees import PyTree, where, zero_unless


def attach_derivatives(program: Program, x: Array, s: PyTree, y: PyTree, ok: Array) -> Answer:
    """The solution near (x, s, y) and its value, with derivatives in the program's data that are 0 unless `ok`."""
    program = checked(program)
    point = per_instance(_polished, *lax.stop_gradient((program, checked_point("solution", program, x, s, y))), ok)
    value = dot(program.c, point[0]) + program.offset
    if program.P is not None:
        value += dot(point[0], dot(program.P, point[0])) / 2
    return graft((*point, value), partial(differentiable, by_equilibrating(linearize)), program, point, ok, None)


def _polished(program: Program, point: tuple[Array, PyTree, PyTree], ok: Array) -> tuple[Array, PyTree, PyTree]:
    """Newton's steps settle the active face, which a point that is right to √tol leaves in doubt."""
    form = StandardForm.of(program, 0 * program.offset)
    scaled, exact = equilibrate(zero_unless(ok, form.problem)), rounding(sum(form.problem.A.shape), program.c.dtype)
    first = Warm.at(scaled, scaled.adopt(zero_unless(ok, form.flatten(*point))))
    last = while_loop(lambda now: ok & now.trying & (now.error > exact), lambda now: now.step(scaled), first)
    return where(ok & (last.error < first.error), form.unflatten(scaled.restore(last.point)), point)
