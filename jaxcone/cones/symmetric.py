"""What only a symmetric cone has: a Jordan algebra, and the scaling that it gives an interior point."""

import abc
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.backend.graft import graft
from jaxcone.cones.differences import hoist
from jaxcone.cones.interface import Cone, Split
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import times


class Scaling(Protocol):
    """The Nesterov-Todd scaling W of a pair s, y inside a stack of cones: the one with Ws = W⁻ᵀy = λ.

    `apply` and `rates` carry along any axes before those of the stack.
    """

    @property
    def point(self) -> Array:
        """The scaled point λ."""

    def apply(self, v: Array) -> Array:
        """Wv, which takes a slack to the scaled space."""

    def transpose(self, v: Array) -> Array:
        """Wᵀv, which takes a scaled vector to a dual."""

    def divide(self, v: Array) -> Array:
        """The u with λ∘u = v."""

    def rates(self, v: Array) -> Array:
        """The eigenvalues r of `v` relative to λ: λ + αv is in the cone while every 1 + αr ≥ 0."""


class SymmetricCone(Cone):
    """The squares of a Euclidean Jordan algebra. It is its own dual, and the algebra gives all that a `Cone` asks."""

    @abc.abstractmethod
    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the eigenvalues of an element. Its product is the rank."""

    @abc.abstractmethod
    def identity(self, x: Array) -> Array:
        """The identity, in the shape and dtype of `x`."""

    @abc.abstractmethod
    def product(self, x: Array, y: Array) -> Array:
        """The Jordan product x∘y."""

    def excused_roundings(self, shape: tuple[int, ...]) -> int:
        """Eigenvalues are computed only to a few roundings of the largest."""
        return 64 * shape[-1]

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

    def _per_cone(self, eigenvalues: Array, x: Array) -> Array:
        return eigenvalues.reshape(*x.shape[: x.ndim - self.axes], -1)

    def violation(self, x: Array) -> Array:
        return -jnp.min(self._per_cone(self.decompose(lax.stop_gradient(x))[0], x), -1)

    def dual_violation(self, y: Array) -> Array:
        return self.violation(y)

    def project(self, x: Array) -> Array:
        return self.spectral_map(lambda values: jnp.maximum(values, 0), x)

    def project_dual(self, y: Array) -> Array:
        return self.project(y)

    def barrier(self, x: Array) -> Array:
        return -jnp.sum(jnp.log(self._per_cone(self.eigenvalues(x), x)), -1)

    def degree(self, shape: tuple[int, ...]) -> int:
        return math.prod(self.spectrum_shape(shape))

    def complementarity(self, s: Array, y: Array, smoothing: Array | None) -> Array:
        """s∘y − μe. It is polynomial, so repeated eigenvalues and the apex are ordinary points at every order."""
        return self.product(s, y) if smoothing is None else self.product(s, y) - times(smoothing, self.identity(s))

    def margin(self, difference: Array) -> Array:
        return jnp.min(jnp.abs(self._per_cone(self.decompose(difference)[0], difference)), -1)

    def centre(self, like: Array) -> Array:
        return self.identity(like)

    def unscale(self, s: Array, y: Array, scaling: Scaling, v: Array) -> Array:
        # On such a cone W is symmetric, so the scaling of the swapped pair is its inverse.
        return self.scaling(y, s).apply(v)

    def aim(self, scaling: Scaling, mu: Array, ds: Array, dy: Array) -> Array:
        return scaling.divide(times(mu, self.identity(dy)) - self.product(ds, dy))

    def reach(self, scaling: Scaling, ds: Array | None, dy: Array) -> Array:
        if ds is not None:
            return -scaling.rates(jnp.stack([dy, ds]))
        rates = scaling.rates(dy)
        return jnp.maximum(-rates, 1 + rates)

    def split(self, s: Array, y: Array, smoothing: Array | None) -> Split:
        """s and y share the frame of their difference, where `share` is s/(s + y) and `total` is s + y."""
        mu, difference = 0 if smoothing is None else smoothing, s - y
        values, frame = self.decompose(difference)
        large = jnp.abs(values) if smoothing is None else (jnp.abs(values) + jnp.hypot(values, 2 * mu**0.5)) / 2
        small = mu / or_one(large)
        s, y = jnp.where(values > 0, large, small), jnp.where(values > 0, small, large)
        # `pack` weights the entries of a matrix, and dividing by its own weights undoes that.
        tables = self.multipliers(s, difference), self.multipliers(s + y, difference), jnp.ones_like(difference)
        part, total, weights = map(self.pack, tables)
        share, total = jnp.where(total > 0, part / total, 0.5), jnp.where(total > 0, total / weights, 1)
        return Split(self.compose(s, frame), self.compose(y, frame), frame, share, total)


def expect_symmetric(name: str, cone: Cone) -> SymmetricCone:
    """`cone`, for code that needs its Jordan algebra."""
    if not isinstance(cone, SymmetricCone):
        raise TypeError(f"{name}: got {cone!r}, expected a symmetric cone, since this needs a Jordan algebra")
    return cone
