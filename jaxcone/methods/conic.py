"""A cone program as methods see it, and what a method for `solve` provides."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxcone.cones.blocks import Blocks
from jaxcone.core.pytrees import record, static


class Point(NamedTuple):
    """Primal, slack and dual vectors, in flat real coordinates."""

    x: Array
    s: Array
    y: Array


@record
class ConicProblem:
    """Minimise ½xᵀPx + cᵀx + offset with Ax + s = b and s in the cone, in flat real coordinates.

    `blocks.split(v)` gives a vector of length m as an element of the product `blocks.cones`, and `blocks.join` goes
    back. The data are finite, and there is at least one row and one unknown.

    Attributes:
        P: symmetric, shape `(n, n)`, or None.
        c: shape `(n,)`.
        At: the transpose of A, shape `(n, m)`.
        b: shape `(m,)`.
        offset: a scalar.
        tol: the bound on the relative residuals and gap.
        start: a point near the solution, or None.
        smoothing: the barrier parameter of the point to find, or None for the solution.
    """

    blocks: Blocks = static()
    P: Array | None
    c: Array
    At: Array
    b: Array
    offset: Array
    tol: Array
    start: Point | None = None
    smoothing: Array | None = None


class ConicMethod(abc.ABC):
    """A method that `solve` accepts: a `Method` that can also give its answer."""

    default_max_steps: ClassVar[int] = 200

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

        It is the best iterate. For `INFEASIBLE` it is the certificate in `y`, and for `UNBOUNDED` the ray in `x` and
        `s`, each at any positive scale.
        """
