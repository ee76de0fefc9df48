"""The names under which earlier releases pickled classes that have since moved. Add a row with every such move."""

import sys
import types
from typing import Any

from jaxcone.cones.interface import along, by_cone
from jaxcone.cones.symmetric import Scaling, SymmetricCone
from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.exchange.flat import PrimalDual
from jaxcone.conic.optimality import Errors, Units
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.linalg.dense import Columns, Dense
from jaxcone.linalg.function import LinearMap
from jaxcone.methods.interface import ConicMethod
from jaxcone.methods.interior_point.iterate import Iterate
from jaxcone.methods.interior_point.method import InteriorState
from jaxcone.methods.interior_point.termination import Progress
from jaxcone.methods.multiplicative_weights.program_game import ProgramMove
from jaxcone.methods.multiplicative_weights.search import AlphaTest
from jaxcone.methods.separation.search import PhaseConstants
from jaxcone.methods.working_set import WorkingSet
from jaxcone.methods.working_set.programs import Choice
from jaxcone.methods.working_set.rounds import Best, RoundState
from jaxcone.primal_dual import Bracket, Primal, SplitProgram, Verdict
from jaxcone.problems.point_sets.classifier import Classifier
from jaxcone.problems.solve import Solution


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


_PUBLIC: dict[str, list[type]] = {
    "core.operators": [LinearMap],
    "methods.working_set": [WorkingSet],
    "problems.classifier": [Classifier],
    "problems.oracle_search": [Bracket, Verdict],
    "problems.program": [Program],
    "problems.solve": [Solution],
    "problems.split_program": [Primal, SplitProgram],
}
"""A public class is always pickled under the module that released it, wherever its file lies."""

_OTHERS: dict[str, dict[str, Any]] = {
    # No pickle names these, but a cone of a user's own subclasses and imports them.
    "cones.base": {"Cone": SymmetricCone, "Scaling": Scaling, "along": along, "by_cone": by_cone},
    "methods.conic": {"ConicMethod": ConicMethod, "ConicProblem": _ProblemOfArrays, "Point": Point},
    "methods.interior_point.embedding": {"Iterate": Iterate},
    "methods.interior_point.equilibration": {"Equilibrated": Equilibrated},
    "methods.interior_point.method": {"Progress": Progress, "State": InteriorState},
    "methods.multiplicative_weights.program_game": {"Move": ProgramMove},
    "methods.multiplicative_weights.search": {"Trial": AlphaTest},
    "methods.optimality": {"Errors": Errors, "Units": Units},
    "methods.separation.search": {"Constants": PhaseConstants},
    "methods.working_set": {"WorkingState": _WorkingState},
    "problems.flat": {"Point": PrimalDual},
}


def register() -> None:
    """Make the old names resolve."""
    for path, classes in _PUBLIC.items():
        # The real module answers to the old name too, so that `inspect` still finds the source.
        sys.modules.setdefault(f"jaxcone.{path}", sys.modules[classes[0].__module__])
        for kind in classes:
            kind.__module__ = f"jaxcone.{path}"
    for path, names in _OTHERS.items():
        vars(sys.modules.setdefault(f"jaxcone.{path}", types.ModuleType(f"jaxcone.{path}"))).update(names)
