"""What a feasibility method knows of A: products with it, and the inner product of the space that it acts on."""

import math
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.core.pytrees import PyTree, record
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.maps import Map

Element = tuple[Array, ...]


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
        """Ax."""

    def adjoint(self, y: Element, /) -> PyTree:
        """Aᵀy."""

    def adjoint_of_block(self, y: Element, blocks: tuple[tuple[Array, ...], ...], /) -> PyTree:
        """Aᵀy, for a `y` that is zero in each leaf but for the one cone at that leaf's index in `blocks`."""

    def inner(self, x: PyTree, z: PyTree, /) -> Array:
        """The inner product of two points."""

    def bulk(self, x: PyTree, /) -> Array:
        """A bound on the size of the terms of an eigenvalue of Ax, which sets its rounding error."""


@record
class Rows:
    """Maps of the same unknowns, one above the other. The points are vectors.

    With `equalities` the maps act on their null space, onto which `adjoint` projects.
    """

    maps: tuple[Map, ...]
    equalities: "Rows | None" = None

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(leaf.shape[:-1] for leaf in self.maps)

    @property
    def dtype(self) -> Any:
        return jnp.finfo(self.maps[0].dtype).dtype

    @property
    def noise(self) -> float:
        return 64 * float(jnp.finfo(self.dtype).eps)

    @property
    def is_dense(self) -> bool:
        return self.equalities is None and all(isinstance(leaf, Dense) for leaf in self.maps)

    def origin(self) -> Array:
        return jnp.zeros(self.maps[0].shape[-1], self.dtype)

    def apply(self, x: Array) -> Element:
        return tuple(leaf.apply(x) for leaf in self.maps)

    def adjoint(self, y: Element) -> Array:
        return self._sum([leaf.adjoint(part) for leaf, part in zip(self.maps, y, strict=True)])

    def adjoint_of_block(self, y: Element, blocks: tuple[tuple[Array, ...], ...]) -> Array:
        return self._sum(
            [
                Dense(leaf.array[block]).adjoint(part[block]) if isinstance(leaf, Dense) else leaf.adjoint(part)
                for leaf, part, block in zip(self.maps, y, blocks, strict=True)
            ]
        )

    def inner(self, x: Array, z: Array) -> Array:
        return jnp.sum(x * z)

    def bulk(self, x: Array) -> Array:
        return jnp.sqrt(self.inner(x, x))

    def _sum(self, parts: list[Array]) -> Array:
        total = sum(parts[1:], parts[0])
        return total if self.equalities is None else self.equalities.split(total)[0]

    def split(self, x: Array) -> tuple[Array, Element]:
        """`r` and `z` with x = r + Aᵀz and Ar = 0, by conjugate gradients on min ‖x − Aᵀz‖. The rows are unit."""

        def square(parts: Element) -> Array:
            return sum((jnp.sum(part**2) for part in parts), jnp.zeros((), x.dtype))

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, rest, z, direction, size = carry
            image = self.adjoint(direction)
            length = size / lax.max(jnp.sum(image**2), jnp.finfo(x.dtype).tiny)
            rest = rest - length * image
            gradient = self.apply(rest)
            ratio = square(gradient) / size
            z = tuple(a + length * b for a, b in zip(z, direction, strict=True))
            direction = tuple(a + ratio * b for a, b in zip(gradient, direction, strict=True))
            return count + 1, rest, z, direction, square(gradient)

        rows = sum(map(math.prod, self.shapes))
        limit, goal = 20 + 4 * min(rows, x.size), rows * (4 * jnp.finfo(x.dtype).eps) ** 2 * jnp.sum(x**2)
        gradient = self.apply(x)
        first = (jnp.int32(0), x, tuple(map(jnp.zeros_like, gradient)), gradient, square(gradient))
        return while_loop(lambda carry: (carry[0] < limit) & (carry[4] > goal), step, first)[1:3]
