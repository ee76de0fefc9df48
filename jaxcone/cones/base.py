"""What one kind of cone provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array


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
        """The eigenvalues and a Jordan frame. Not safe to differentiate."""

    @abc.abstractmethod
    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        """The element with these eigenvalues in this frame."""

    def eigenvalues(self, x: Array) -> Array:
        """The eigenvalues, ascending within each cone of the stack."""
        return self.decompose(x)[0]

    def spectral_map(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Apply an entrywise `function` to the eigenvalues."""
        eigenvalues, frame = self.decompose(x)
        return self.compose(function(eigenvalues), frame)

    def violation(self, x: Array) -> Array:
        """How far `x` is outside: the most negative eigenvalue, negated."""
        return -jnp.min(self.eigenvalues(x))
