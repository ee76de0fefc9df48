"""What defines a convex function for a model: its value, curvature, monotonicity and cone form."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.marked import marked
from jaxcone.cones.interface import Cone


class Slope(enum.Enum):
    """How a function moves with one argument. That decides which curvature the argument may have."""

    INCREASING = "increases with it"
    DECREASING = "decreases with it"
    BY_SIGN = "increases with it only where it is nonnegative, and decreases only where it is nonpositive"
    NONE = "is not monotone in it"
    FIXED = "takes it as a constant"


class Form(Protocol):
    """What a cone form is written with. Every array has the axes of the function's result in front."""

    def varies(self, place: int) -> bool:
        """Whether this argument depends on the unknown."""

    def bound(self) -> Array:
        """A new unknown that stands for the result, for the form to hold above a convex function or below a concave."""

    def unknown(self, optimum: Callable[[], Array]) -> Array:
        """A further new unknown, which equals `optimum()` wherever the form is tight."""

    def require(self, cone: Cone, expression: Array) -> None:
        """Constrain an affine expression to a cone."""

    def squares(self, u: Array) -> Array:
        """A bound on the sum of squares along the last axis. In the objective it is that sum, which goes to `P`."""


Signs = Callable[[Array, Array], tuple[Any, Any]]
"""From where the first argument may be positive and may be negative, where the result may be."""


def any_sign(positive: Array, negative: Array) -> tuple[Any, Any]:
    """The `Signs` of a function of which nothing is known."""
    return True, True


def nonnegative(positive: Array, negative: Array) -> tuple[Any, Any]:
    """The `Signs` of a function that is never negative."""
    return True, False


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Atom:
    """A convex or concave function. Calling it gives its value, in a way that a model can find in its trace.

    Attributes:
        value: computes it, for arguments with equal axes in front of their own.
        form: takes a `Form` and the arguments, and returns what stands for the result.
        slopes: one for each argument.
        axes: how many last axes are each argument's own. By default the function acts entry by entry.
        curvature: 1 if it is convex, and −1 if it is concave.
        needs_nonnegative: whether it is convex only where its argument is nonnegative, though finite elsewhere.
        takes_limit: whether a constraint's limit, which may be infinite, can take the place of `Form.bound`.
    """

    name: str
    value: Callable[..., Array]
    form: Callable[..., Array]
    slopes: tuple[Slope, ...]
    axes: tuple[int, ...] = ()
    curvature: int = 1
    signs: Signs = any_sign
    needs_nonnegative: bool = False
    takes_limit: bool = False

    def __call__(self, *arguments: Any) -> Array:
        real = jnp.finfo(jnp.result_type(float, *arguments)).dtype
        arrays = [jnp.asarray(one, jnp.result_type(real, 1j) if jnp.iscomplexobj(one) else real) for one in arguments]
        splits = [array.ndim - axes for array, axes in zip(arrays, self.axes or (0,) * len(arrays), strict=True)]
        stack = jnp.broadcast_shapes(*(array.shape[:split] for array, split in zip(arrays, splits, strict=True)))
        return marked(self, *(jnp.broadcast_to(a, stack + a.shape[k:]) for a, k in zip(arrays, splits, strict=True)))

    def __repr__(self) -> str:
        return self.name


def defines(name: str, value: Callable[..., Array], *slopes: Slope, **options: Any) -> Callable[..., Atom]:
    """A decorator that turns a cone form into its `Atom`."""
    return lambda form: Atom(name, value, form, slopes, **options)


@dataclasses.dataclass(frozen=True)
class Requirement:
    """A condition on a constant, without which a function is not convex. `fault` says what came instead."""

    fault: str

    def __call__(self, holds: Array, constant: Array) -> Array:
        """`constant`, or NaN unless the condition `holds`. A model checks it."""
        return marked(self, jnp.broadcast_to(holds, constant.shape), constant)

    @staticmethod
    def value(holds: Array, constant: Array) -> Array:
        return jnp.where(holds, constant, jnp.nan)
