"""The names under which earlier releases offered and pickled what has since moved. Add a row with every such move."""

import sys
import types
from typing import Any

import jax
import numpy as np

from jaxcone import extend, instances, kernels, methods, oracles, primal_dual
from jaxcone.cones.interface import along, by_cone
from jaxcone.cones.symmetric import Scaling, SymmetricCone
from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.interior_point.iterate import Iterate
from jaxcone.conic.interior_point.method import InteriorPointState
from jaxcone.conic.interior_point.polishing import Polishing
from jaxcone.conic.interior_point.termination import Progress
from jaxcone.conic.optimality import Errors, Units
from jaxcone.conic.polish import Candidate
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.conic.run import CachedFactors, Request
from jaxcone.conic.solution import Solution
from jaxcone.conic.splitting.face import ReducedPoint
from jaxcone.conic.working_set.programs import Choice
from jaxcone.conic.working_set.rounds import Best, RoundState
from jaxcone.exchange.flat import PrimalDual
from jaxcone.exchange.rows import RowMap
from jaxcone.feasibility.separation.search import PhaseConstants
from jaxcone.linalg.dense import Columns, Dense
from jaxcone.linalg.function import LinearMap
from jaxcone.multiplicative_weights.program_game import ProgramMove
from jaxcone.multiplicative_weights.search import AlphaTest
from jaxcone.point_sets.classifier import Classifier


class _Migration:
    """Stands in for a class whose fields have changed, and turns into today's as its pickle is read."""

    def become(self, new: Any) -> None:
        vars(self).update(vars(new))
        self.__class__ = type(new)


class _ProblemOfArrays(_Migration):
    def __setstate__(self, old: dict[str, Any]) -> None:
        P, At = old.pop("P"), old.pop("At")
        self.become(ConicProblem(P=None if P is None else Dense(P), A=Columns(Dense(At)), **old))


class _WorkingState(_Migration):
    def __setstate__(self, old: dict[str, Any]) -> None:
        guide = Choice(old["chosen"], old["norms"], old["units"], old["errors"])
        best = Best(old["best"], old["best_error"], old["bound"])
        self.become(RoundState(old["point"], guide, best, old["bound"], old["idle_rounds"]))


class _Fields:
    """Stands in for a named tuple that is gone, and gives its fields as a plain one."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


class _RowMapOfTerms:
    """Stands in for the row map of a CVXPY layer, which up to 0.2.0 held terms in place of matrices."""

    def __new__(cls, blocks: Any, *_: Any) -> Any:
        return RowMap.of_blocks(blocks, "upper")


class _InteriorState:
    """Up to 0.2.0 the warm start and the finish each had a polish, and each began with its best point and error."""

    def __new__(cls, *fields: Any) -> Any:
        scaled, iterate, progress, refine, length, warm, *rest = fields
        finish, polishing = rest[0] if rest else (), None
        if warm or finish:
            first, last = Candidate(*(warm or finish)[:2]), Candidate(*(finish or warm)[:2])
            best = jax.tree.map(lambda a, b: np.where((last.error < first.error).T, b.T, a.T).T, first, last)
            no, zero = refine & False, 0 * progress.status
            polishing = Polishing(best, no, *(finish[2:] if finish else (no, zero, zero)))
        return InteriorPointState(scaled, iterate, progress, refine, length, polishing)


_MOVED = {
    **{f"conic.{name}": f"methods.{name}" for name in ("active_set", "interior_point", "pdhg", "splitting")},
    **{f"conic.{name}": f"problems.{name}" for name in ("diagnose", "prepare", "setup", "solve")},
    **{f"feasibility.{name}": f"methods.{name}" for name in ("rescaling", "separation")},
    **{f"feasibility.{name}": f"problems.{name}" for name in ("find_feasible", "find_interior", "max_margin")},
    **{f"point_sets.{name}": f"problems.{name}" for name in ("enclosing_ball", "polytope_distance", "svm")},
    "conic.kkt": "kkt",
    "conic.method": "methods.interface",
    "conic.working_set": "methods.working_set",
    "core.bounds": "methods.bounds",
    "exchange": "conic.exchange",
    "feasibility.instances": "instances",
    "feasibility.kernels": "kernels",
    "feasibility.methods": "methods.feasibility",
    "feasibility.separate": "problems.separate",
    "multiplicative_weights": "methods.multiplicative_weights",
    "point_sets.methods": "methods.point_sets",
}
"""Modules and packages, with their names in 0.2.0."""

_FIRST_HOMES: dict[str, list[type]] = {
    "core.operators": [LinearMap],
    "methods.working_set": [methods.WorkingSet],
    "problems.classifier": [Classifier],
    "problems.oracle_search": [primal_dual.Bracket, primal_dual.Verdict],
    "problems.program": [Program],
    "problems.solve": [Solution],
    "problems.split_program": [primal_dual.Primal, primal_dual.SplitProgram],
}
"""Public classes that 0.1.0 released in another module than their home in 0.2.0."""

_OTHERS: dict[str, dict[str, Any]] = {
    # No pickle names these, but a cone of a user's own subclasses and imports them.
    "cones.base": {"Cone": SymmetricCone, "Scaling": Scaling, "along": along, "by_cone": by_cone},
    "conic.exchange.rows": {"RowMap": _RowMapOfTerms, "Term": _Fields},
    "interop.cvxpy.geometric": {"Logarithms": _Fields},
    "methods.conic": {"ConicMethod": extend.ConicMethod, "ConicProblem": _ProblemOfArrays, "Point": Point},
    "methods.interior_point.embedding": {"Iterate": Iterate},
    "methods.interior_point.equilibration": {"Equilibrated": Equilibrated},
    "methods.interior_point.method": {"Progress": Progress, "State": _InteriorState, "InteriorState": _InteriorState},
    "methods.interior_point.warm_start": {"Warm": _Fields},
    "methods.interior_point.finish": {"Finish": _Fields},
    "methods.multiplicative_weights.program_game": {"Move": ProgramMove},
    "methods.multiplicative_weights.search": {"Trial": AlphaTest},
    "methods.optimality": {"Errors": Errors, "Units": Units},
    "methods.separation.search": {"Constants": PhaseConstants},
    "methods.splitting.face": {"Candidate": ReducedPoint},
    "methods.working_set": {"WorkingState": _WorkingState},
    "problems.programs.run": {"Groundwork": CachedFactors, "Request": Request},
    "problems.flat": {"Point": PrimalDual},
}


def _released_name(module: str) -> str:
    """The name that one of today's modules had in 0.2.0."""
    for new, old in _MOVED.items():
        if f"{module}.".startswith(f"jaxcone.{new}."):
            return module.replace(f"jaxcone.{new}", f"jaxcone.{old}", 1)
    return module


def register(*public: Any) -> None:
    """Make the old names resolve. A public class is always pickled under the module that released it."""
    sys.modules["jaxcone.problems"] = types.ModuleType("jaxcone.problems")
    # The real module answers to the old name too, so that `inspect` still finds the source.
    for name in [name for name in sys.modules if name.startswith("jaxcone.")]:
        sys.modules.setdefault(_released_name(name), sys.modules[name])
    for path, classes in _FIRST_HOMES.items():
        sys.modules.setdefault(f"jaxcone.{path}", sys.modules[classes[0].__module__])
        for kind in classes:
            kind.__module__ = f"jaxcone.{path}"
    offered = [getattr(home, name) for home in (extend, instances, kernels, methods, oracles) for name in home.__all__]
    for kind in (kind for kind in (*public, *offered) if isinstance(kind, type)):
        kind.__module__ = _released_name(kind.__module__)
    for path, names in _OTHERS.items():
        stand_in = types.ModuleType(f"jaxcone.{path}")
        vars(stand_in).update(vars(sys.modules.get(stand_in.__name__, stand_in)), **names)
        sys.modules[f"jaxcone.{path}"] = stand_in
