"""What one kind of cone provides."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.cones.differences import hoist
from jaxcone.core.graft import graft


class Scaling(Protocol):
    """The Nesterov-Todd scaling W of a pair s, y inside a stack of cones: the one with Ws = W⁻ᵀy = λ.

    `apply` and `rates` carry along any axes before those of the stack.
    """

    @property
    def point(self) -> Array:
        """λ."""

    def apply(self, v: Array) -> Array:
        """Wv, which takes a slack to the scaled space."""

    def transpose(self, v: Array) -> Array:
        """Wᵀv, which takes a scaled vector to a dual."""

    def divide(self, v: Array) -> Array:
        """The u with λ∘u = v."""

    def rates(self, v: Array) -> Array:
        """The eigenvalues r of `v` relative to λ: λ + αv is in the cone while every 1 + αr ≥ 0."""


def along(array: Array, other: Array) -> Array:
    """`array`, with axes put in front so that it broadcasts against `other`."""
    return lax.broadcast_to_rank(array, other.ndim)


def by_cone(per_cone: Array, shape: tuple[int, ...]) -> Array:
    """One value for each cone of a stack, repeated over the further axes of `shape`."""
    return lax.broadcast_in_dim(per_cone, shape, tuple(range(per_cone.ndim)))


class Cone(abc.ABC):
    """A symmetric cone with its Euclidean Jordan algebra, acting on one non-empty array, which is a stack of cones.

    These methods serve the library. Users call the functions of `jaxcone.cones`, which take any product.
    """

    axes: ClassVar[int]
    """How many trailing axes make up one cone of the stack."""

    allows_complex: ClassVar[bool] = False

    has_interior: ClassVar[bool] = True
    """False for equalities, whose dual variable is free."""

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        """What was expected, if no element has this shape."""
        return None

    def symmetrize(self, x: Array) -> Array:
        """The part of `x` that counts."""
        return x

    @abc.abstractmethod
    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the eigenvalues of an element. Its product is the rank."""

    @abc.abstractmethod
    def identity(self, x: Array) -> Array:
        """The identity, in the shape and dtype of `x`."""

    @abc.abstractmethod
    def product(self, x: Array, y: Array) -> Array:
        """The Jordan product x∘y."""

    def quadratic(self, x: Array, y: Array) -> Array:
        """The quadratic representation of `x` applied to `y`: 2x∘(x∘y) − (x∘x)∘y."""
        return 2 * self.product(x, self.product(x, y)) - self.product(self.product(x, x), y)

    @abc.abstractmethod
    def decompose(self, x: Array) -> tuple[Array, Any]:
        """The eigenvalues and a Jordan frame, which is None if the cone has only one. Not safe to differentiate."""

    @abc.abstractmethod
    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        """The element with these eigenvalues in this frame."""

    @abc.abstractmethod
    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        """A spectral map with two right derivatives in `x` and in the function's leaves, given `x`'s decomposition."""

    @abc.abstractmethod
    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        """The eigenvalues, with two derivatives in `x` that stay finite at ties, given `x`'s decomposition."""

    def resolution(self, eigenvalues: Array) -> Array:
        """The rounding error of computed eigenvalues. It broadcasts against them."""
        if not self.axes:
            return jnp.zeros((), eigenvalues.dtype)
        rounding = 4 * math.sqrt(eigenvalues.shape[-1]) * float(jnp.finfo(eigenvalues.dtype).eps)
        return rounding * jnp.max(jnp.abs(lax.stop_gradient(eigenvalues)), -1, keepdims=True)

    def eigenvalues(self, x: Array) -> Array:
        """The eigenvalues, ascending within each cone of the stack."""
        eigenvalues, frame = self.decompose(lax.stop_gradient(x))
        if frame is None:
            return self.expand_eigenvalues(x, eigenvalues, frame)
        return graft(eigenvalues, self.expand_eigenvalues, x, eigenvalues, frame, orders=2)

    def spectral_map(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Apply an entrywise `function` to the eigenvalues."""
        eigenvalues, frame = self.decompose(lax.stop_gradient(x))
        if frame is None:
            return self.expand(Partial(function), x, eigenvalues, frame)
        hoisted = hoist(function, eigenvalues)
        value = self.compose(lax.stop_gradient(hoisted)(eigenvalues), frame)
        return graft(value, self.expand, hoisted, x, eigenvalues, frame, orders=2)

    def violation(self, x: Array) -> Array:
        """How far `x` is outside: the most negative eigenvalue, negated."""
        return -jnp.min(self.eigenvalues(x))

    def dimension(self, shape: tuple[int, ...], is_complex: bool) -> int:
        """How many real coordinates one cone of this shape has."""
        return math.prod(shape)

    def pack(self, x: Array) -> Array:
        """Each cone's orthonormal real coordinates, along the last axis."""
        return x if self.axes else x[..., None]

    def unpack(self, coordinates: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
        """The inverse of `pack`, for cones of this shape."""
        return coordinates if self.axes else coordinates[..., 0]

    @abc.abstractmethod
    def scaling(self, s: Array, y: Array) -> Scaling:
        """The Nesterov-Todd scaling of a pair inside the cone."""

    def into_frame(self, v: Array, frame: Any) -> Array:
        """Rotate `v` to coordinates in which the product with any element of this frame is entrywise."""
        return v

    def out_of_frame(self, v: Array, frame: Any) -> Array:
        """The inverse of `into_frame`."""
        return v

    def multipliers(self, eigenvalues: Array, like: Array) -> Array:
        """What the product with an element of these eigenvalues multiplies each entry by, in its frame."""
        return eigenvalues
