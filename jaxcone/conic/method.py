"""What `solve` asks of a method."""

import abc
from typing import Any, ClassVar

from jax import Array

from jaxcone.conic.problem import ConicProblem, Point


class ConicMethod(abc.ABC):
    """A method that `solve` accepts: a `Method` that can also give its answer.

    Its problem is that of `jaxcone.prepare`: minimise ½xᵀPx + cᵀx with Ax + s = b and s in the cone, on flat real
    vectors. It has the vectors `c` and `b`, the tolerance `tol`, the products `A.apply(x)`, `A.adjoint(y)` and
    `curvature(x)`, which is Px, and the projection `blocks.project(v)`.
    """

    default_max_steps: ClassVar[int] = 200

    def factor(self, problem: ConicProblem, /) -> Any:
        """The work of `init` that needs only `P` and `A`. `jaxcone.setup` does it once, and sets `problem.factors`."""
        return None

    @abc.abstractmethod
    def init(self, problem: ConicProblem, /) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, problem: ConicProblem, state: Any, /) -> Any:
        """The next state."""

    @abc.abstractmethod
    def done(self, problem: ConicProblem, state: Any, /) -> Array:
        """`RUNNING` to go on, or the status to stop with."""

    @abc.abstractmethod
    def observe(self, problem: ConicProblem, state: Any, /) -> dict[str, Array]:
        """The figures that a history keeps of a state."""

    @abc.abstractmethod
    def answer(self, problem: ConicProblem, state: Any, status: Array, /) -> Point:
        """What a run that ended with `status` has to show, which `solve` then verifies.

        It is the best iterate, as a tuple (x, s, y). For `INFEASIBLE` it is the certificate in `y`, and for
        `UNBOUNDED` the ray in `x` and `s`, each at any positive scale.
        """
