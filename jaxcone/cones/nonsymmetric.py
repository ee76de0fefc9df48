"""What the cones without a Jordan algebra share: a projection by a search, and a central path from the barrier."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.cones.interface import Cone, Split, by_cone, matvec


class NonsymmetricCone(Cone):
    """A cone of vectors whose central path is y = −μ∇F(s). The frame of its `Split` has an eigenvector in each row."""

    axes: ClassVar[int] = 1

    @abc.abstractmethod
    def moreau(self, s: Array, y: Array) -> Split:
        """Moreau's decomposition of s − y. The search for it may start from s and y."""

    @abc.abstractmethod
    def shadow(self, s: Array) -> Array:
        """−∇F at a point inside, which lies inside the dual cone."""

    @abc.abstractmethod
    def hessian_factor(self, s: Array) -> Array:
        """A matrix R with RᵀR = F″ at a point inside."""

    def _smoothed(self, s: Array, smoothing: Array) -> tuple[Array, Array]:
        """Where the central path applies, and a point that is s there and the centre elsewhere."""
        on = ((smoothing > 0) & (self.violation(s) < 0))[..., None]
        return on, jnp.where(on, s, self.centre(s))

    def complementarity(self, s: Array, y: Array, smoothing: Array | None) -> Array:
        """The residual y + μ∇F(s) where the central path applies, and s − project(s − y) elsewhere."""
        plain = s - self.project(s - y)
        if smoothing is None:
            return plain
        on, inside = self._smoothed(s, smoothing)
        return jnp.where(on, y - smoothing * self.shadow(inside), plain)

    def split(self, s: Array, y: Array, smoothing: Array | None) -> Split:
        """Moreau's decomposition. On the central path s is kept instead, and the frame is that of F″(s)."""
        plain = self.moreau(s, y)
        if smoothing is None:
            return plain
        on, inside = self._smoothed(s, smoothing)
        _, roots, frame = jnp.linalg.svd(self.hessian_factor(inside))
        total = 1 + smoothing * roots**2
        smoothed = Split(s, smoothing * self.shadow(inside), frame, 1 / total, total)
        return jax.tree.map(lambda a, b: jnp.where(by_cone(on[..., 0], a.shape), a, b), smoothed, plain)

    def into_frame(self, v: Array, frame: Any) -> Array:
        return matvec(frame, v)

    def out_of_frame(self, v: Array, frame: Any) -> Array:
        return matvec(frame.mT, v)


class Weighted:
    """A cone whose one field is the exponents `alpha`. It equals another by their values, unless they are traced."""

    alpha: Any

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self):
            return False
        traced = self.is_traced or other.is_traced
        return self.alpha is other.alpha or (not traced and bool(np.array_equal(self.alpha, other.alpha)))

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def is_traced(self) -> bool:
        """Whether some exponent is unknown while tracing."""
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self.alpha))


def broadcasts(shape: tuple[int, ...], stack: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to the shape of the stack."""
    return len(shape) <= len(stack) and all(a in (1, b) for a, b in zip(shape[::-1], stack[::-1], strict=False))
