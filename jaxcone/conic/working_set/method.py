"""The settings of a working set, and its part in `solve`."""

import dataclasses
from typing import Any

from jax import Array

from jaxcone.cones.blocks import Blocks
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.working_set.programs import ProgramRounds
from jaxcone.core.inputs import expect_count, expect_flag
from jaxcone.core.pytrees import settings


@settings
class WorkingSet(ConicMethod):
    """Another method, run on a few constraints at a time, for problems with far more constraints than unknowns.

    A step is one round: solve with the working set alone, scan all constraints, keep the tighter half of the set and
    fill it up with the most violated. A round's value bounds the optimum. There are finitely many sets, so either
    the rounds end at the answer or that bound stops rising, and then `inner` is given the whole program.

    A program with at most twice `size` rows, or with `smoothing`, goes straight to `inner`.

    Attributes:
        inner: the method of a round. None picks the best for the problem: `InteriorPoint()` in `solve`, and an exact
            active-set method for balls and hulls. A soft margin has no constraint to leave out, so there this method
            is `inner` alone, and any other setting raises.
        size: how many rows, or cones of one shape, a round has. None is four for each unknown, and at least 64.
            Equalities are always kept. For balls and hulls it counts the points that join the support.
        fallback: whether to give `inner` the whole program when the bound stops rising. False ends `INACCURATE`
            instead, and halves the time to compile.
    """

    inner: ConicMethod | None = None
    _: dataclasses.KW_ONLY
    size: int | None = None
    fallback: bool = True

    def __post_init__(self) -> None:
        if not (self.inner is None or isinstance(self.inner, ConicMethod)):
            raise TypeError(f"inner: got {self.inner!r}, expected a method for solve, such as InteriorPoint()")
        expect_count("size", self.size, 2, optional=True)
        expect_flag("fallback", self.fallback)

    def _on(self, problem: ConicProblem) -> Any:
        """The method that runs: `inner` itself if nothing can be left out. Every row moves a smoothed solution."""
        inner, size = InteriorPoint() if self.inner is None else self.inner, self.size or max(4 * problem.c.size, 64)
        cut = tuple(
            block._replace(stack=size) if block.cone.has_interior and block.stack > 2 * size else block
            for block in problem.blocks.bare.blocks
        )
        if cut == problem.blocks.bare.blocks or problem.smoothing is not None:
            return inner
        return ProgramRounds(inner, Blocks(cut), self.fallback)

    def init(self, problem: ConicProblem) -> Any:
        return self._on(problem).init(problem)

    def step(self, problem: ConicProblem, state: Any) -> Any:
        return self._on(problem).step(problem, state)

    def due(self, problem: ConicProblem, state: Any) -> Array | None:
        method = self._on(problem)
        return method.due(problem, state) if hasattr(method, "due") else None

    def interlude(self, problem: ConicProblem, state: Any) -> Any:
        return self._on(problem).interlude(problem, state)

    def done(self, problem: ConicProblem, state: Any) -> Array:
        return self._on(problem).done(problem, state)

    def observe(self, problem: ConicProblem, state: Any) -> dict[str, Array]:
        return self._on(problem).observe(problem, state)

    def answer(self, problem: ConicProblem, state: Any, status: Array) -> Point:
        return self._on(problem).answer(problem, state, status)
