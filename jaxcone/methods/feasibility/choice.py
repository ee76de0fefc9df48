"""Which methods a call runs: the caller's own, checked, or the stages of the default."""

import math
from typing import Any, ClassVar

from jaxcone.cones.base import Cone
from jaxcone.core.pytrees import settings
from jaxcone.methods.conic import ConicMethod
from jaxcone.methods.feasibility.base import FeasibilityMethod, Trial, feasibility_methods
from jaxcone.methods.feasibility.conic import FirstPoint
from jaxcone.methods.feasibility.corrective import Corrective
from jaxcone.methods.feasibility.gram import Gram
from jaxcone.methods.feasibility.operator import Rows
from jaxcone.methods.feasibility.problem import Feasibility
from jaxcone.methods.feasibility.stages import Stage
from jaxcone.methods.feasibility.von_neumann import PerceptronVonNeumann, VonNeumann, VonNeumannState
from jaxcone.methods.interior_point import InteriorPoint

_MARGIN_METHODS = ("InteriorPoint", "WorkingSet")
"""The methods for cone programs that reach the accuracy of a certificate."""

_ROUND_ROWS = 384


def is_margin_method(method: Any) -> bool:
    """Whether `method` is one for cone programs that can bracket a width."""
    return isinstance(method, ConicMethod) and any(kind.__name__ in _MARGIN_METHODS for kind in type(method).__mro__)


def refusal(call: str, method: Any, names: list[str], why: str = "") -> TypeError:
    """The error for a method that `call` cannot use, which lists those that it can."""
    got = f"the class {method.__name__}, not an instance" if isinstance(method, type) else repr(method)
    listed = ", ".join(f"{name}()" for name in names)
    return TypeError(f"method: {call} cannot use {got}{why}; it takes {listed} from jaxcone.methods, or None")


def check_margin_method(call: str, method: Any) -> None:
    """Raise unless `method` finds the widest margin."""
    if method is not None and not is_margin_method(method):
        raise refusal(call, method, list(_MARGIN_METHODS))


def check_method(call: str, method: Any, cones: tuple[Cone, ...], *, dense: bool) -> None:
    """Raise unless `method` solves a system on these cones, whose matrix may not be at hand."""
    own = isinstance(method, FeasibilityMethod)
    if method is None or (own and method.takes(cones, dense=dense)) or (dense and is_margin_method(method)):
        return
    why = ""
    if is_margin_method(method) or (own and method.takes(cones, dense=True)):
        why = ", which needs the constraints as a dense matrix"
    elif own:
        why = f" on the cone {next(cone for cone in cones if not method.takes((cone,), dense=True))!r}"
    names = [kind.__name__ for kind in feasibility_methods() if kind.takes(cones, dense=dense)]
    raise refusal(call, method, names + list(_MARGIN_METHODS if dense else ()), why)


@settings
class _FromOneRow(VonNeumann):
    """Von Neumann's algorithm from a single row, which never takes a whole product with a Gram matrix."""

    internal: ClassVar[bool] = True

    def init(self, problem: Feasibility) -> VonNeumannState:
        weights, row = problem.worst(problem.spectrum(problem.operator.apply(problem.operator.origin())))
        return VonNeumannState(Trial.at(problem, row), weights)


def stages_for(method: Any, problem: Feasibility) -> list[Stage]:
    """The stages that run for the checked `method` argument.

    The default gives a first-order method about the time that an interior point would take, and then turns to one.
    So it takes at most about twice as long as the better of the two.
    """
    if method is not None:
        return [(FirstPoint(method) if is_margin_method(method) else method, None)]
    operator, first_order = problem.operator, PerceptronVonNeumann(adaptive=True)
    count = sum(map(math.prod, operator.shapes))
    if isinstance(operator, Gram):
        opening: Stage = (_FromOneRow(), 2000)
        if operator.held is not None:
            opening = (first_order, 30 + min(2 * count, 10**9 // count**2))
        closing: list[Stage] = [(first_order, None)] if count > _ROUND_ROWS else []
        return [opening, (Corrective(_ROUND_ROWS), 100), *closing]
    if isinstance(operator, Rows) and operator.is_dense:
        return [(first_order, 30 + 2 * min(count, operator.maps[0].shape[-1])), (FirstPoint(InteriorPoint()), None)]
    return [(first_order, None)]
