"""The settings of the multiplicative-weights method, and its part in `solve`."""

import dataclasses
import math
import numbers
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.method import ConicMethod
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.inputs import expect_count, expect_flag
from jaxcone.core.pytrees import settings
from jaxcone.multiplicative_weights.program_game import ProgramGame
from jaxcone.multiplicative_weights.search import AdaptiveSearch, ConstantSearch, Contest, PaperSearch, SearchState


@settings
class MultiplicativeWeights(ConicMethod):
    """The primal-dual framework of Zheng, Varvitsiotis, Tan and Lin: a search over the optimal value α, in which
    symmetric-cone multiplicative weights play against an oracle.

    A step is one call of the oracle, and takes time and memory linear in the data. Errors near 1e-3 are within its
    reach, and the default `tol` is not: pass a `tol`, or expect `INACCURATE` with two proven bounds.

    The adaptive schedule keeps the paper's oracles, and gives the t-th loss the weight t. Its steps are larger than the
    theorem's by a factor chosen by experiment: 4√dimension for balls, 48 for slabs and 3 for programs. Its easy set is
    the ball that reaches furthest from the mean, and the two classes of a slab always hold equal weight. It takes up to
    100,000 steps by default, and the other schedules a million. The history has `lower`, `upper` and `alpha`.

    Attributes:
        schedule: "paper" starts each test afresh, with the step size and count of Theorems 2 and 3. "adaptive" runs
            one test whose α follows the proven bounds, with larger steps that shrink as 1/√t. "constant" has a
            step of 1 and resumes the last accepted test, which gives the paper's printed errors for balls.
        early_stopping: the two rules of §5: a test ends once its mean beats α, or once its objective has changed by
            less than `stall`, relatively, for `patience` steps in a row. With "adaptive", the run instead
            ends at a proven error of 0.2% if `tol` is below 2e-4.
        stall: the paper's δ.
        patience: see `early_stopping`.
        step_scale: a factor on the schedule's step size.
        x_bound: for `solve`, a bound on the Euclidean norm of a solution.
        trace_bound: for `solve`, a bound on the trace of a dual solution. The duals of equalities count by their
            absolute values. Both bounds should be strict, and the number of steps grows with them.
    """

    _: dataclasses.KW_ONLY
    schedule: Literal["adaptive", "paper", "constant"] = "adaptive"
    early_stopping: bool = True
    stall: float = 1e-4
    patience: int = 10
    step_scale: float = 1.0
    x_bound: float | None = None
    trace_bound: float | None = None

    def __post_init__(self) -> None:
        if self.schedule not in ("adaptive", "paper", "constant"):
            raise ValueError(f'schedule: got {self.schedule!r}, expected "adaptive", "paper" or "constant"')
        expect_flag("early_stopping", self.early_stopping)
        expect_count("patience", self.patience)
        for name in ("stall", "step_scale", "x_bound", "trace_bound"):
            value = getattr(self, name)
            if value is None and name.endswith("bound"):
                continue
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name}: got {value!r}, expected a positive, finite Python number")
            object.__setattr__(self, name, float(value))

    @property
    def default_max_steps(self) -> int:  # type: ignore[override]
        """The paper's schedule runs many tests, and each starts from nothing."""
        return 100_000 if self.schedule == "adaptive" else 1_000_000

    def _game(self, problem: ConicProblem) -> ProgramGame:
        if problem.P is not None or problem.smoothing is not None:
            raise TypeError("method: MultiplicativeWeights takes neither P nor smoothing; InteriorPoint() takes both")
        if self.x_bound is None or self.trace_bound is None:
            raise ValueError(
                "method: solve needs MultiplicativeWeights(x_bound=..., trace_bound=...), with bounds on the norm of x "
                "and on the trace of the dual; InteriorPoint() needs none"
            )
        return ProgramGame(problem, *(jnp.full_like(problem.tol, bound) for bound in (self.x_bound, self.trace_bound)))

    def _contest(self, problem: ConicProblem) -> Contest:
        return Contest(self._game(problem), problem.tol)

    def init(self, problem: ConicProblem) -> SearchState:
        return search_of(self).init(self._contest(problem))

    def step(self, problem: ConicProblem, state: SearchState) -> SearchState:
        return search_of(self).step(self._contest(problem), state)

    def done(self, problem: ConicProblem, state: SearchState) -> Array:
        return search_of(self).done(self._contest(problem), state)

    def observe(self, problem: ConicProblem, state: SearchState) -> dict[str, Array]:
        return search_of(self).observe(self._contest(problem), state)

    def answer(self, problem: ConicProblem, state: SearchState, status: Array) -> Point:
        return self._game(problem).answer(state.best)


def search_of(method: MultiplicativeWeights) -> Any:
    """The iteration that these settings choose, on any game."""
    kind = {"adaptive": AdaptiveSearch, "paper": PaperSearch, "constant": ConstantSearch}[method.schedule]
    return kind(method.early_stopping, method.stall, int(method.patience), method.step_scale)
