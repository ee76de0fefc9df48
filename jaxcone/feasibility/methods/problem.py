"""The normalised system that every feasibility method is given."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones.interface import by_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.pytrees import PyTree, record, static
from jaxcone.feasibility.methods.operator import Element, Operator, Rows


@record
class Spectrum:
    """An element as one vector of all its eigenvalues, +inf for a cone that is switched off, and their frames."""

    values: Array
    frames: tuple[Any, ...]


@record
class Feasibility:
    """Find x with Ax strictly inside a product of cones, where ‖Aᵀq‖ ≤ 1 for every primitive idempotent q.

    An element is a tuple with one array for each cone. No array is empty, and no cone is `Zero`: A acts on the null
    space of the caller's equalities.

    Attributes:
        operator: A, with the inner product of its domain.
        cone: a tuple of cones.
        active: for each cone, booleans in the shape of its stack. A is zero where they are false.
        tol: a certificate is a y in the cone with trace 1 and ‖Aᵀy‖ ≤ tol.
        floor: a point is an x with λ_min(Ax) > floor·‖x‖. Rounding could fake a smaller margin.
        key: for a random method, or None.
        projected: whether there were equalities.
        heights: for the widest margin only, the multiple of it that each cone of a stack must clear, or None for 1.
    """

    operator: Operator
    cone: tuple[SymmetricCone, ...] = static()
    active: tuple[Array, ...]
    tol: Array
    floor: Array
    key: Array | None = None
    projected: bool = static(default=False)
    heights: tuple[Array, ...] | None = None

    @property
    def matrix(self) -> tuple[Array, ...]:
        """A as one dense array for each cone, for a method that sets `needs_matrix`."""
        if not (isinstance(self.operator, Rows) and self.operator.is_dense):
            raise TypeError("this method needs A as a dense matrix")
        return tuple(leaf.array for leaf in self.operator.maps)  # type: ignore[union-attr]

    @property
    def dtype(self) -> Any:
        return self.tol.dtype

    @property
    def rank(self) -> Array:
        """The number of eigenvalues that are switched on, as a float."""
        return jnp.sum(self._live(), dtype=self.dtype)

    def _spectrum_shapes(self) -> list[tuple[int, ...]]:
        return [cone.spectrum_shape(shape) for cone, shape in zip(self.cone, self.operator.shapes, strict=True)]

    def _live(self) -> Array:
        pairs = zip(self.active, self._spectrum_shapes(), strict=True)
        return jnp.concatenate([by_cone(active, shape).ravel() for active, shape in pairs])

    def norm(self, x: PyTree) -> Array:
        """The norm of a point."""
        return jnp.sqrt(jnp.maximum(self.operator.inner(x, x), 0))

    def spectrum(self, element: Element) -> Spectrum:
        """The spectral decomposition of an element."""
        parts = [cone.decompose(cone.symmetrize(leaf)) for cone, leaf in zip(self.cone, element, strict=True)]
        values = jnp.concatenate([values.ravel() for values, _ in parts])
        return Spectrum(jnp.where(self._live(), values, jnp.inf), tuple(frame for _, frame in parts))

    def compose(self, values: Array, like: Spectrum) -> Element:
        """The element with these eigenvalues in the frames of `like`."""
        shapes = self._spectrum_shapes()
        parts = lax.split(values, [math.prod(shape) for shape in shapes])
        return tuple(
            cone.compose(part.reshape(shape), frame)
            for cone, part, shape, frame in zip(self.cone, parts, shapes, like.frames, strict=True)
        )

    def lowest(self, element: Element) -> Array:
        """The smallest eigenvalue of an element."""
        pairs = zip(self.cone, element, strict=True)
        values = jnp.concatenate([cone.eigenvalues(cone.symmetrize(leaf)).ravel() for cone, leaf in pairs])
        return jnp.min(jnp.where(self._live(), values, jnp.inf))

    def identity(self) -> Element:
        """The identity, with zeros for the cones that are switched off."""
        zero = self.operator.apply(self.operator.origin())
        return tuple(
            jnp.where(by_cone(active, leaf.shape), cone.identity(jnp.zeros_like(leaf)), 0)
            for cone, leaf, active in zip(self.cone, zero, self.active, strict=True)
        )

    def center(self) -> Element:
        """The identity over its trace: uniform weights, on the orthant."""
        return tuple(leaf / jnp.maximum(self.rank, 1).astype(leaf.dtype) for leaf in self.identity())

    def worst(self, spectrum: Spectrum) -> tuple[Element, PyTree]:
        """The idempotent q of the smallest eigenvalue, and Aᵀq: on the orthant, the most violated row."""
        index = jnp.argmin(spectrum.values).astype(jnp.int32)
        q = self.compose((jnp.arange(spectrum.values.size, dtype=jnp.int32) == index).astype(self.dtype), spectrum)
        blocks = []
        for active, shape in zip(self.active, self._spectrum_shapes(), strict=True):
            own = jnp.unravel_index(jnp.clip(index, 0, math.prod(shape) - 1), shape) if shape else ()
            blocks.append(tuple(own[: active.ndim]))
            index -= math.prod(shape)
        return q, self.operator.adjoint_of_block(q, tuple(blocks))

    def is_certificate(self, residual: Array) -> Array:
        """Whether weights with ‖Aᵀy‖ = `residual` will still meet `tol` when the product is taken afresh."""
        return residual <= self.tol - jnp.minimum(self.tol / 8, self.operator.noise)
