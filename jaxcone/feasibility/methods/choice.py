"""Which methods a call runs: the caller's own, checked, or the stages of the default."""

import math
from typing import Any

from jaxcone.backend.meshes import may_be_sharded
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.working_set import WorkingSet
from jaxcone.core.inputs import method_error
from jaxcone.core.pytrees import settings
from jaxcone.feasibility.methods.base import FeasibilityMethod, Trial
from jaxcone.feasibility.methods.conic import FirstPoint
from jaxcone.feasibility.methods.corrective import Corrective
from jaxcone.feasibility.methods.gram import Gram
from jaxcone.feasibility.methods.perceptrons import NormalizedPerceptron, Perceptron, SmoothPerceptron
from jaxcone.feasibility.methods.problem import Feasibility, Rows
from jaxcone.feasibility.methods.shortfall import LeastShortfall
from jaxcone.feasibility.methods.stages import Stage
from jaxcone.feasibility.methods.von_neumann import PerceptronVonNeumann, VonNeumann, VonNeumannState
from jaxcone.feasibility.rescaling.deterministic import DeterministicRescaledPerceptron, RescaledVonNeumann
from jaxcone.feasibility.rescaling.projection import ProjectionRescaling
from jaxcone.feasibility.rescaling.randomized import RescaledPerceptron

_FIRST_ORDER = (Perceptron, NormalizedPerceptron, SmoothPerceptron, VonNeumann, PerceptronVonNeumann)
_RESCALING = (DeterministicRescaledPerceptron, RescaledVonNeumann, RescaledPerceptron, ProjectionRescaling)

MARGIN_METHODS = (InteriorPoint, WorkingSet)
"""The methods for cone programs that reach the accuracy of a certificate."""

_FEW_ROWS, _MANY_ROWS = 384, 1536
"""The sizes of a round on a Gram matrix: a quick one, and one for a classifier that rests on many points."""

_LARGE = 2**14
"""The number of entries of A from which Han's method repays the time to compile it."""

_TALL = 32
"""The number of rows for each unknown from which a working set is faster."""


def check_method(call: str, method: Any, cones: tuple[SymmetricCone, ...], *, dense: bool) -> None:
    """Raise unless `method` solves a system on these cones, whose matrix may not be at hand."""
    general = isinstance(method, MARGIN_METHODS)
    kind = method if isinstance(method, FeasibilityMethod) else None
    if method is None or (general and dense) or (kind and kind.takes(cones, dense=dense)):
        return
    why = ""
    if general or (kind and kind.takes(cones, dense=True)):
        why = ", which needs the constraints as a dense matrix"
    elif kind:
        why = f" on the cone {next(cone for cone in cones if not kind.takes((cone,), dense=True))!r}"
    usable = [other for other in (*_FIRST_ORDER, *_RESCALING) if other.takes(cones, dense=dense)]
    raise method_error(call, method, [*usable, *(MARGIN_METHODS if dense else ())], why)


@settings
class _FromOneRow(VonNeumann):
    """Von Neumann's algorithm from a single row, which never takes a whole product with a Gram matrix."""

    def init(self, problem: Feasibility) -> VonNeumannState:
        weights, row = problem.worst(problem.spectrum(problem.operator.apply(problem.operator.origin())))
        return VonNeumannState(Trial.at(problem, row), weights)


def margin_method(problem: Feasibility) -> ConicMethod:
    """The fastest method for the cone program of a dense system.

    Repeated rows need the working set's fallback. A sharded system goes without, since it would gather all the rows.
    """
    cones, n = sum(flags.size for flags in problem.active), problem.matrix[0].shape[-1]
    return WorkingSet(fallback=not may_be_sharded(problem.matrix)) if cones >= _TALL * max(n, 64) else InteriorPoint()


def stages_for(method: Any, problem: Feasibility) -> list[Stage]:
    """The stages that run for the checked `method` argument.

    The default gives a first-order method a part of the time that an interior point would take, and then turns to
    one. So it is never more than a few times slower than the better of the two.
    """
    if method is not None:
        return [(FirstPoint(method) if isinstance(method, MARGIN_METHODS) else method, None)]
    operator, first_order = problem.operator, PerceptronVonNeumann(adaptive=True)
    count = sum(map(math.prod, operator.shapes))
    if isinstance(operator, Gram):
        opening: Stage = (_FromOneRow(), 2000)
        if operator.held is not None:
            opening = (first_order, 30 + min(2 * count, 10**9 // count**2))
        stages = [opening]
        if count > 2 * _FEW_ROWS:
            stages.append((Corrective(_FEW_ROWS, patient=False), 60))
        stages.append((Corrective(_MANY_ROWS), 30))
        return [*stages, (first_order, None)] if count > _MANY_ROWS else stages
    if isinstance(operator, Rows) and operator.arrays:
        n = operator.maps[0].shape[-1]
        last = FirstPoint(margin_method(problem)), None
        if LeastShortfall.takes(problem.cone, dense=True) and count >= 2 * n and count * n >= _LARGE:
            return [(first_order, max(n // 8, 8)), (LeastShortfall(), 40), last]
        budget = 40 + min(count, n, 10 + 2 * _TALL * n**2 // count)
        return [(first_order, budget), last]
    return [(first_order, None)]
