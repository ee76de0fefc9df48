"""Run any method on a ball or on two hulls, and measure its answer on the caller's points."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.active_set import ActiveSet
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.solve import solve
from jaxcone.conic.working_set import WorkingSet
from jaxcone.core.bounds import scale_history
from jaxcone.core.driver import iterate
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_step_limit, as_tolerance, expect_method
from jaxcone.core.points import finite_rows
from jaxcone.core.pytrees import where
from jaxcone.multiplicative_weights.method import MultiplicativeWeights, search_of
from jaxcone.multiplicative_weights.search import Contest
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.methods.hulls import HullEstimate, Hulls
from jaxcone.point_sets.methods.rounds import Geometry, PointRounds


class Options(NamedTuple):
    """The checked keywords that `enclosing_ball`, `polytope_distance` and `svm` all take."""

    method: Any
    tol: Array
    max_steps: Array
    history: History | None

    @classmethod
    def of(cls, call: str, dtype: Any, method: Any, tol: Any, max_steps: Any, history: Any) -> "Options":
        """Check the keywords of `call`."""
        method = WorkingSet() if method is None else method
        if not isinstance(method, ConicMethod):
            expect_method(call, method, (WorkingSet, InteriorPoint, MultiplicativeWeights))
        if isinstance(method.inner if isinstance(method, WorkingSet) else method, ActiveSet):
            raise TypeError(
                f"method: {call} cannot use ActiveSet, which needs a strictly convex objective. Leave the method out: "
                "for a ball, a distance or a hard margin the default is an exact active-set method"
            )
        limit = as_step_limit(max_steps, method.default_max_steps)
        return cls(method, as_tolerance(tol, dtype), limit, as_history(history))

    @property
    def is_exact(self) -> bool:
        """Whether the method is the active-set one, whose answer comes with its support."""
        return isinstance(self.method, WorkingSet) and self.method.inner is None

    @classmethod
    def exact(cls, dtype: Any) -> "Options":
        """The defaults. Every method's answer takes its derivatives from the support that these find."""
        return cls.of("", dtype, None, None, None, None)


class Finding(NamedTuple):
    """The verified estimate, whether the data are valid, and the method's status, steps and history."""

    estimate: Any
    valid: Array
    claim: Array
    steps: Array
    history: dict[str, Array] | None


def search(geometry: Geometry, options: Options) -> Finding:
    """Run the exact method, multiplicative weights or a method of `solve`."""
    method, tol, max_steps, history = options
    if options.is_exact:
        run = iterate(PointRounds(method.size), (geometry, tol), max_steps=max_steps, history=history)
        return Finding(run.state.best.estimate, run.state.guide.valid, run.status, run.steps, run.history)

    valid = geometry.valid & finite_rows(geometry.points, geometry.mask)
    max_steps = jnp.where(valid, max_steps, 0)
    if isinstance(method, MultiplicativeWeights):
        # It aims a little within `tol`, since the final bounds allow for rounding.
        contest = Contest(geometry.game(method.schedule), 0.99 * tol)
        run = iterate(search_of(method), contest, max_steps=max_steps, history=history)
        table = scale_history(run.history, geometry.frame.unit, negate=isinstance(geometry, Hulls))
        return Finding(geometry.from_game(run.state.best), valid, run.status, run.steps, table)

    # The errors of `solve` are relative to 1 plus each term, and ours to the answer alone.
    tol = jnp.maximum(tol / 100, 8 * jnp.finfo(tol.dtype).eps)
    found = solve(geometry.program(), method=method, tol=tol, max_steps=max_steps, history=history)
    return Finding(geometry.from_program(found.x[:-1], found.y), valid, found.status, found.steps, found.history)


def search_hulls(hulls: Hulls, options: Options) -> Finding:
    """`search`, followed by the exact method if another finds no slab: a common point must hold to rounding."""
    found = search(hulls, options)
    if options.is_exact:
        return found

    def common_point(estimate: HullEstimate) -> HullEstimate:
        exact = search(hulls, Options.exact(hulls.signs.dtype)).estimate
        support = Support(estimate.support.rows, exact.support.spread(hulls.signs.size))
        return where(exact.touching, exact._replace(support=support), estimate)

    return found._replace(estimate=only_if(found.valid & ~(found.estimate.lower > 0), common_point, found.estimate))
