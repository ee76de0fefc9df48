"""Restarted Halpern iteration on the reflected step of PDHG, as in the later solvers of PDLP's kind."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.optimality import MARGIN, Errors, Units, certificate_tolerance, residuals, units_of
from jaxcone.conic.pdhg.box import Box
from jaxcone.conic.pdhg.metric import Metric
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.inputs import expect_count
from jaxcone.core.numerics import finite_or_zero
from jaxcone.core.pytrees import add_scaled, settings, where
from jaxcone.core.status import RUNNING, Status, first_status, has_status

_SUFFICIENT, _NECESSARY, _ARTIFICIAL = 0.2, 0.8, 0.36
"""A restart comes when the fixed-point error has fallen to the first share of that at the last one, or to the second
and rises again, or when the third share of all steps lies since then."""

_CERTIFY_EVERY = 8
"""How many checks lie between two searches for a certificate."""

Iterate = tuple[Array, Array]


class _Epoch(NamedTuple):
    """What holds between two restarts, with the fixed-point errors at its `first` and its `last` check."""

    anchor: Iterate
    weight: Array
    sizes: Iterate
    start: Array
    first: Array
    last: Array


class _Standing(NamedTuple):
    """The best point or the certificate, and the figures of the last check."""

    point: Point
    error: Array
    status: Array
    figures: dict[str, Array]


class PDHGState(NamedTuple):
    """The state is in the caller's units, since the metric does the scaling."""

    box: Box
    metric: Metric
    units: Units
    iterate: Iterate
    epoch: _Epoch
    best: _Standing
    steps: Array
    checked: Array


@settings
class PDHG(ConicMethod):
    """The primal-dual hybrid gradient method, restarted and preconditioned, for a program too large to factorise.

    A step is one product with each of A, Aᵀ and P, and one projection. It takes every cone, and a `LinearMap` for `P`
    and for leaves of `A`. Each further digit costs many steps, so ask for `tol=1e-4` unless you need more.

    The step is Chambolle and Pock's, reflected and drawn toward an anchor as in Halpern's iteration. A row that limits
    one unknown is met by clipping. It restarts when the fixed-point error has fallen to 0.2 of that at the last
    restart, or to 0.8 and is rising, or after 0.36 of all steps. It looks for a certificate in the drift of the
    iterates.

    Attributes:
        check_every: how many steps lie between two tests of the error and of the rules for a restart.
        equilibration_passes: the passes of Ruiz's balancing of rows and columns.
    """

    _: dataclasses.KW_ONLY
    check_every: int = 64
    equilibration_passes: int = 10

    default_max_steps: ClassVar[int] = 1_000_000

    def __post_init__(self) -> None:
        expect_count("check_every", self.check_every)
        expect_count("equilibration_passes", self.equilibration_passes, 0)

    def init(self, problem: ConicProblem) -> PDHGState:
        """Find the bounds and the step sizes. The first check comes before the first step."""
        box, zeros = Box.of(problem), Point(*map(jnp.zeros_like, (problem.c, problem.b, problem.b)))
        metric, (x, _, y) = Metric.of(problem, ~box.taken, self.equilibration_passes), problem.start or zeros
        now = jnp.clip(finite_or_zero(x, True), box.lower, box.upper), finite_or_zero(y, ~box.taken)
        weight, never, zero = metric.first_weight(problem), jnp.full_like(problem.tol, jnp.inf), jnp.int32(0)
        epoch = _Epoch(now, weight, metric.steps(weight), zero, never, never)
        figures = dict.fromkeys(("objective", "primal_residual", "dual_residual", "gap"), never)
        best = _Standing(zeros._replace(x=now[0]), never, jnp.int32(RUNNING), figures)
        return PDHGState(box, metric, units_of(problem), now, epoch, best, zero, zero - 1)

    def step(self, problem: ConicProblem, state: PDHGState) -> PDHGState:
        """Reflect the iterate in its image, and draw it toward the anchor."""
        pull = 1 / (state.steps - state.epoch.start + 2).astype(problem.c.dtype)
        triples = zip(
            _image(problem, state.box, state.epoch.sizes, state.iterate), state.iterate, state.epoch.anchor, strict=True
        )
        x, y = ((1 - pull) * (2 * new - old) + pull * anchor for new, old, anchor in triples)
        return state._replace(iterate=(x, y), steps=state.steps + 1)

    def due(self, problem: ConicProblem, state: PDHGState) -> Array:
        """Whether it is time for a check."""
        return (state.steps % self.check_every == 0) & (state.checked < state.steps)

    def interlude(self, problem: ConicProblem, state: PDHGState) -> PDHGState:
        """Judge the image of the iterate, and restart from it if the rules say so."""
        box, epoch = state.box, state.epoch
        image = _image(problem, box, epoch.sizes, state.iterate)
        best, errors = _judged(problem, state, image)
        searches = (state.steps // self.check_every % _CERTIFY_EVERY == 1) & (best.status == RUNNING)
        best = only_if(
            searches, lambda best: _certified(problem, state, image, self.check_every * _CERTIFY_EVERY, best), best
        )

        error, length = _fixed_point_error(problem, epoch, state.iterate, image), state.steps - epoch.start
        restarts = (error <= _SUFFICIENT * epoch.first) | ((error <= _NECESSARY * epoch.first) & (error > epoch.last))
        restarts |= length.astype(error.dtype) >= _ARTIFICIAL * state.steps.astype(error.dtype)

        restarts &= self.due(problem, state) & (best.status == RUNNING)

        def restart(_: tuple[Iterate, _Epoch]) -> tuple[Iterate, _Epoch]:
            weight = jnp.where(length > 0, _next_weight(problem, state, image, errors), epoch.weight)
            new = _Epoch(image, weight, state.metric.steps(weight), state.steps, error, error)
            first = _fixed_point_error(problem, new, image, _image(problem, box, new.sizes, image))
            return image, new._replace(first=first, last=first)

        iterate, epoch = only_if(restarts, restart, (state.iterate, epoch._replace(last=error)))
        return state._replace(iterate=iterate, epoch=epoch, best=best, checked=state.steps)

    def done(self, problem: ConicProblem, state: PDHGState) -> Array:
        """`RUNNING`, or the status that the method claims."""
        return state.best.status

    def observe(self, problem: ConicProblem, state: PDHGState) -> dict[str, Array]:
        """The objective that is minimised and the relative residuals and gap at the last check, and the weight."""
        return state.best.figures | {"primal_weight": state.epoch.weight}

    def answer(self, problem: ConicProblem, state: PDHGState, status: Array) -> Point:
        """The best point that was checked, or the certificate."""
        return state.best.point


def _image(problem: ConicProblem, box: Box, sizes: Iterate, now: Iterate) -> Iterate:
    """The plain step of Chambolle and Pock."""
    (x, y), (tau, sigma) = now, sizes
    new = jnp.clip(x - tau * (problem.curvature(x) + problem.c + problem.A.adjoint(y)), box.lower, box.upper)
    return new, problem.blocks.project_dual(y + sigma * (problem.A.apply(2 * new - x) - problem.b))


def _fixed_point_error(problem: ConicProblem, epoch: _Epoch, now: Iterate, image: Iterate) -> Array:
    """The length of a step, in the norm in which steps draw points together."""
    (dx, dy), (tau, sigma) = add_scaled(image, -1, now), epoch.sizes
    in_rows = jnp.where(sigma > 0, dy * (dy / sigma - 2 * problem.A.apply(dx)), 0)
    return jnp.sqrt(jnp.abs(jnp.sum(dx * (dx / tau - problem.curvature(dx))) + jnp.sum(in_rows)))


def _next_weight(problem: ConicProblem, state: PDHGState, image: Iterate, errors: Errors) -> Array:
    """Most of the way to the ratio of the distances that y and x have moved, and a little toward even residuals."""
    (primal, dual), weight = state.metric.lengths(*add_scaled(image, -1, state.epoch.anchor)), state.epoch.weight
    floor, first = problem.tol / 1000 + jnp.finfo(weight.dtype).eps, state.metric.first_weight(problem)
    lag = jnp.clip(jnp.log((errors.primal + floor) / (errors.dual + floor)), -5, 5)
    change = 0.8 * jnp.log(dual / primal / weight) + 0.1 * lag
    return jnp.clip(weight * jnp.exp(jnp.clip(finite_or_zero(change, True), -5, 5)), 1e-12 * first, 1e12 * first)


def _judged(problem: ConicProblem, state: PDHGState, image: Iterate) -> tuple[_Standing, Errors]:
    (x, y), old = image, state.best
    slope = problem.curvature(x) + problem.c + problem.A.adjoint(y)
    s = problem.blocks.project(problem.b - problem.A.apply(x))
    point = Point(x, s, state.box.with_duals(y, state.box.held(x, slope)))
    found = residuals(problem, state.units, point)
    errors, figures = found.errors, found.figures(problem.offset)
    status = first_status(
        (errors.worst <= MARGIN * problem.tol, Status.SOLVED),
        (jnp.isnan(errors.worst), Status.INACCURATE),
        default=RUNNING,
    )
    point, error = where(errors.worst < old.error, (point, errors.worst), (old.point, old.error))
    return where(old.status == RUNNING, _Standing(point, error, status, figures), old), errors


def _certified(problem: ConicProblem, state: PDHGState, image: Iterate, period: int, best: _Standing) -> _Standing:
    """Where there is no solution the iterates drift, and their direction is the certificate."""
    # The drift of the whole epoch and that of one step take turns.
    of_epoch = state.steps // period % 2 == 0
    dx, dy = add_scaled(image, -1, where(of_epoch, state.epoch.anchor, state.iterate))
    x, y = state.box.ray(dx), problem.blocks.project_dual(dy)
    point = Point(x, problem.blocks.project(-problem.A.apply(x)), state.box.with_duals(y, problem.A.adjoint(y)))
    errors, strict = (
        residuals(problem, state.units, point).errors,
        MARGIN * certificate_tolerance(problem.tol),
    )
    status = first_status(
        (errors.infeasibility <= strict, Status.INFEASIBLE),
        (errors.unboundedness <= strict, Status.UNBOUNDED),
        default=RUNNING,
    )
    return where(
        has_status(status, Status.INFEASIBLE, Status.UNBOUNDED), best._replace(point=point, status=status), best
    )
