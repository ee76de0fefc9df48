"""The normalised system that every feasibility method is given: an operator A, and a product of cones."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.cones.interface import by_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.cones.trace_one import simplex_level
from jaxcone.core.pytrees import PyTree, add_scaled, record, static, times, zeros_like
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.maps import Map

Element = tuple[Array, ...]


def flatten(arrays: Iterable[Array], *columns: int) -> Array:
    """The entries of several arrays in one vector or, given a number of columns, their rows in one matrix."""
    return jnp.concatenate([array.reshape(-1, *columns) for array in arrays])


def unflatten(vector: Array, shapes: Sequence[tuple[int, ...]]) -> Element:
    """A vector cut into arrays of these shapes."""
    return tuple(map(jnp.reshape, lax.split(vector, [math.prod(shape) for shape in shapes]), shapes))


class Operator(Protocol):
    """A linear map from an inner-product space, whose points are pytrees, to elements."""

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each array of an element."""

    @property
    def noise(self) -> float:
        """How far rounding may move the norm of `adjoint(y)`, for y of trace 1."""

    def origin(self) -> PyTree:
        """The point 0."""

    def apply(self, x: PyTree, /) -> Element:
        """The product Ax."""

    def adjoint(self, y: Element, blocks: tuple[tuple[Array, ...], ...] | None = None, /) -> PyTree:
        """The product Aᵀy. `blocks` may index, for each leaf, the only cone of its stack where `y` is not zero."""

    def inner(self, x: PyTree, z: PyTree, /) -> Array:
        """The inner product of two points."""

    def bulk(self, x: PyTree, /) -> Array:
        """A bound on the size of the terms of an eigenvalue of Ax, which sets its rounding error."""


@record
class Rows:
    """The operator of several maps of the same unknowns, one above the other. Its points are vectors.

    If there are `equalities`, the maps act on their null space, onto which `adjoint` projects.
    """

    maps: tuple[Map, ...]
    equalities: "Rows | None" = None

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(leaf.shape[:-1] for leaf in self.maps)

    @property
    def noise(self) -> float:
        return 64 * float(jnp.finfo(self.maps[0].dtype).eps)

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The array of each map, or nothing unless the whole operator is dense."""
        arrays = tuple(leaf.array for leaf in self.maps if isinstance(leaf, Dense))
        return arrays if self.equalities is None and len(arrays) == len(self.maps) else ()

    def origin(self) -> Array:
        return jnp.zeros(self.maps[0].shape[-1], jnp.finfo(self.maps[0].dtype).dtype)

    def apply(self, x: Array) -> Element:
        return tuple(leaf.apply(x) for leaf in self.maps)

    def adjoint(self, y: Element, blocks: tuple[tuple[Array, ...], ...] | None = None) -> Array:
        first, *others = (
            Dense(leaf.array[block]).adjoint(part[block]) if block and isinstance(leaf, Dense) else leaf.adjoint(part)
            for leaf, part, block in zip(self.maps, y, blocks or [()] * len(y), strict=True)
        )
        total = sum(others, first)
        return total if self.equalities is None else self.equalities.split(total)[0]

    def inner(self, x: Array, z: Array) -> Array:
        return jnp.sum(x * z)

    def bulk(self, x: Array) -> Array:
        return jnp.sqrt(self.inner(x, x))

    def split(self, x: Array) -> tuple[Array, Element]:
        """The r and z with x = r + Aᵀz and Ar = 0, by conjugate gradients on min ‖x − Aᵀz‖. The rows are unit."""

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, rest, z, direction, square = carry
            image = self.adjoint(direction)
            length = square / jnp.maximum(jnp.sum(image**2), jnp.finfo(x.dtype).tiny)
            rest = rest - length * image
            gradient = self.apply(rest)
            new = jnp.sum(flatten(gradient) ** 2)
            return count + 1, rest, add_scaled(z, length, direction), add_scaled(gradient, new / square, direction), new

        rows, gradient = sum(map(math.prod, self.shapes)), self.apply(x)
        limit, goal = 20 + 4 * min(rows, x.size), rows * (4 * jnp.finfo(x.dtype).eps) ** 2 * jnp.sum(x**2)
        first = (jnp.int32(0), x, zeros_like(gradient), gradient, jnp.sum(flatten(gradient) ** 2))
        return while_loop(lambda carry: (carry[0] < limit) & (carry[4] > goal), step, first)[1:3]


class Spectrum(NamedTuple):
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
        key: the random key of a method that needs one, or None.
        projected: whether there were equalities.
        heights: the multiple of the widest margin that each cone of a stack must clear, or None for 1.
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
        if not (isinstance(self.operator, Rows) and self.operator.arrays):
            raise TypeError("this method needs A as a dense matrix")
        return self.operator.arrays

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
        return flatten(map(by_cone, self.active, self._spectrum_shapes()))

    def norm(self, x: PyTree) -> Array:
        """The norm of a point."""
        return jnp.sqrt(jnp.maximum(self.operator.inner(x, x), 0))

    def spectrum(self, element: Element) -> Spectrum:
        """The spectral decomposition of an element."""
        parts = [cone.decompose(cone.symmetrize(leaf)) for cone, leaf in zip(self.cone, element, strict=True)]
        values, frames = zip(*parts, strict=True)
        return Spectrum(jnp.where(self._live(), flatten(values), jnp.inf), frames)

    def compose(self, values: Array, like: Spectrum) -> Element:
        """The element with these eigenvalues in the frames of `like`."""
        parts = zip(self.cone, unflatten(values, self._spectrum_shapes()), like.frames, strict=True)
        return tuple(cone.compose(part, frame) for cone, part, frame in parts)

    def lowest(self, element: Element) -> Array:
        """The smallest eigenvalue of an element."""
        return jnp.min(self.spectrum(element).values)

    def identity(self) -> Element:
        """The identity, with zeros for the cones that are switched off."""
        zero = zeros_like(self.operator.apply(self.operator.origin()))
        return masked(tuple(cone.identity(leaf) for cone, leaf in zip(self.cone, zero, strict=True)), self.active)

    def center(self) -> Element:
        """The identity over its trace: uniform weights, on the orthant."""
        return tuple(leaf / jnp.maximum(self.rank, 1).astype(leaf.dtype) for leaf in self.identity())

    def worst(self, spectrum: Spectrum) -> tuple[Element, PyTree]:
        """The idempotent q of the smallest eigenvalue, and Aᵀq: on the orthant, the most violated row."""
        index = jnp.argmin(spectrum.values).astype(jnp.int32)
        q = self.compose((jnp.arange(spectrum.values.size, dtype=jnp.int32) == index).astype(self.dtype), spectrum)
        blocks = []
        for active, shape in zip(self.active, self._spectrum_shapes(), strict=True):
            place = jnp.unravel_index(jnp.clip(index, 0, math.prod(shape) - 1), shape) if shape else ()
            blocks.append(tuple(place[: active.ndim]))
            index -= math.prod(shape)
        return q, self.operator.adjoint(q, tuple(blocks))

    def nearest_weights(self, spectrum: Spectrum, guess: Array) -> tuple[Element, Array]:
        """The projection of minus an element onto the trace-one slice, and the level at which it cuts the spectrum."""
        values = jnp.min(spectrum.values) - spectrum.values
        level = simplex_level([values], guess)
        return self.compose(jnp.maximum(values - level, 0), spectrum), level

    def is_certificate(self, residual: Array) -> Array:
        """Whether weights with ‖Aᵀy‖ = `residual` will still meet `tol` when the product is taken afresh."""
        return residual <= self.tol - jnp.minimum(self.tol / 8, self.operator.noise)


def masked(element: Element, flags: Iterable[Array]) -> Element:
    """An element with zeros for each cone whose flag is false."""
    return tuple(jnp.where(by_cone(flag, leaf.shape), leaf, 0) for leaf, flag in zip(element, flags, strict=True))


def weighted(element: Element, factors: Iterable[Array] | None) -> Element:
    """An element with each cone's part times its factor. None stands for factors of 1."""
    if factors is None:
        return element
    return tuple(times(by_cone(factor, leaf.shape), leaf) for leaf, factor in zip(element, factors, strict=True))
