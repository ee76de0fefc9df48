"""What every cone provides, symmetric or not."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax


def along(array: Array, other: Array) -> Array:
    """`array`, with axes put in front so that it broadcasts against `other`."""
    return lax.broadcast_to_rank(array, other.ndim)


def by_cone(per_cone: Array, shape: tuple[int, ...]) -> Array:
    """One value for each cone of a stack, repeated over the further axes of `shape`."""
    return lax.broadcast_in_dim(per_cone, shape, tuple(range(per_cone.ndim)))


def inner_products(u: Array, v: Array) -> Array:
    """The dot products along the last axis, which is kept. `v` may have more axes in front than `u`."""
    return jnp.sum(along(u, v) * v, -1, keepdims=True)


def matvec(matrices: Array, v: Array) -> Array:
    """Each matrix of a stack times its vector. `v` may have more axes in front of the stack's."""
    return jnp.einsum("...ij,...j->...i", matrices, v, precision="highest")


def owed_to_units(tilt: Array, product: Array, size: Array) -> Array:
    """The part of a `tilt`, the logarithm of a ratio between entries of a complementary pair, that units must explain.

    Near an edge of a cone the entries are uneven too, but there the `product` of slack and dual falls as far below
    the `size` of the objective. Evening out such entries would magnify their noise.
    """
    explained = jnp.maximum(jnp.log(size) - jnp.log(product), 0)
    return jnp.where(product > 0, tilt - jnp.clip(tilt, -explained, explained), 0)


class Split(NamedTuple):
    """The s in a stack of cones and the y in their duals that are complementary and have a given difference s − y.

    In the frame, the derivative of `Cone.complementarity` is entrywise: total·((1 − share)·ds + share·dy). So `share`
    holds the eigenvalues of the projection's derivative. Both are laid out as `Cone.pack` lays out coordinates.
    """

    s: Array
    y: Array
    frame: Any
    share: Array
    total: Array


class Cone(abc.ABC):
    """A closed convex cone. Its methods act on one non-empty array, which is a stack of cones.

    The abstract ones are enough to verify a solution and to differentiate it. The interior point needs those from
    `centre` on, which a `SymmetricCone` gets from its Jordan algebra. The methods serve the library: users call the
    functions of `jaxcone.cones`, which take any product.
    """

    axes: ClassVar[int]
    """How many trailing axes make up one cone of the stack."""

    allows_complex: ClassVar[bool] = False

    has_interior: ClassVar[bool] = True
    """False for equalities, whose dual variable is free."""

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        """None if an element can have this shape, and otherwise the shape to name in the error."""
        return None

    def fitted(self, name: str, stack: tuple[int, ...], dtype: Any) -> "Cone":
        """This cone with its parameters checked and broadcast to the shape of the `stack`. Most cones have none."""
        return self

    def is_valid(self) -> Array | bool:
        """Whether the cone's parameters, which may be traced, are in their range."""
        return True

    def unlimited(self, b: Array, far: float) -> Array | None:
        """For each cone, whether its part of `b` is a limit of `far` or more, and so none. None if it has no limits."""
        return None

    def symmetrize(self, x: Array) -> Array:
        """The part of `x` that the cone constrains, such as the symmetric part of a matrix."""
        return x

    def dimension(self, shape: tuple[int, ...], is_complex: bool) -> int:
        """How many real coordinates one cone of this shape has."""
        return math.prod(shape)

    def pack(self, x: Array) -> Array:
        """Each cone's orthonormal real coordinates, along the last axis."""
        return x if self.axes else x[..., None]

    def unpack(self, coordinates: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
        """The inverse of `pack`, for cones of this shape."""
        return coordinates if self.axes else coordinates[..., 0]

    def packing_matrix(self, shape: tuple[int, ...], is_complex: bool) -> scipy.sparse.coo_array:
        """The M for which `pack` of one cone's array x is the real part of M·x.ravel(), on the host."""
        size = math.prod(shape)
        if type(self).pack is Cone.pack:
            return scipy.sparse.eye_array(size, format="coo")
        with jax.ensure_compile_time_eval():
            units = jnp.eye(size, dtype=complex if is_complex else float).reshape(size, *shape)
            images = np.asarray(self.pack(units)) - (1j * np.asarray(self.pack(1j * units)) if is_complex else 0)
        return scipy.sparse.coo_array(images.T)

    @abc.abstractmethod
    def violation(self, x: Array) -> Array:
        """How far each cone's part of `x` is outside, in the units of `x`. It is at most 0 for a member."""

    @abc.abstractmethod
    def dual_violation(self, y: Array) -> Array:
        """How far each cone's part of `y` is outside the dual cone. It is at most 0 for a member."""

    def excused_roundings(self, shape: tuple[int, ...]) -> int:
        """How many roundings of its largest entry a certificate of this shape may lie outside.

        By default there are none, since a cone with an exponential in it must hold entry by entry.
        """
        return 0

    @abc.abstractmethod
    def project(self, x: Array) -> Array:
        """The nearest point of the cone. JAX must be able to differentiate it."""

    def project_dual(self, y: Array) -> Array:
        """The nearest point of the dual cone."""
        return y + self.project(-y)

    @abc.abstractmethod
    def barrier(self, x: Array) -> Array:
        """For each cone, a self-concordant barrier F at a point inside, with F(tx) = F(x) − degree·log t."""

    @abc.abstractmethod
    def degree(self, shape: tuple[int, ...]) -> int:
        """The degree of the barrier of one cone of this shape."""

    def complementarity(self, s: Array, y: Array, smoothing: Array | None) -> Array:
        """A residual that is zero where s in the cone and y in the dual cone are orthogonal.

        With `smoothing` it is zero on the central path instead. By default it is s − project(s − y).
        """
        self._refuse_smoothing(smoothing)
        return s - self.project(s - y)

    def off_centre(self, s: Array, y: Array, smoothing: Array) -> Array:
        """How far a pair is from the central path, in the units of `smoothing`."""
        return self.complementarity(s, y, smoothing)

    def split(self, s: Array, y: Array, smoothing: Array | None) -> Split:
        """Moreau's decomposition of s − y, with the derivative of the projection in its eigenvectors.

        By default that derivative is formed and decomposed for each cone, which suits small cones.
        """
        self._refuse_smoothing(smoothing)
        difference = s - y

        def project(coordinates: Array) -> Array:
            return self.pack(self.project(self._unpack_like(coordinates[None], difference)))[0]

        share, frame = jnp.linalg.eigh(jax.vmap(jax.jacfwd(project))(self.pack(difference)))
        s = self.project(difference)
        return Split(s, s - difference, frame, jnp.clip(share, 0, 1), jnp.ones_like(share))

    def centring(self, s: Array, y: Array, size: Array) -> tuple[Array, Array | None]:
        """An automorphism (I + N)·diag(d) that gives the entries of a complementary pair like sizes, as d and N.

        N is a stack of matrices whose squares are 0, or None for zeros. By default the automorphism is the identity.
        `size` is that of the largest term of the objective or of sᵀy.
        """
        return jnp.ones_like(self.pack(s)), None

    def diagonal_automorphism(self, d: Array) -> Array:
        """`d`, a diagonal automorphism, as a function of the cone's parameters that stays one as they move."""
        return d

    def margin(self, difference: Array) -> Array:
        """For each cone, about how far s − y is from a point where the projection has a kink.

        By default it is the depth of s − y in the cone or in its polar, or else the length of the shorter of s and y.
        """
        depth = -jnp.minimum(self.violation(difference), self.dual_violation(-difference))
        s, y = (
            jnp.linalg.norm(self.pack(v), axis=-1) for v in (self.project(difference), self.project_dual(-difference))
        )
        return jnp.where(depth >= 0, depth, jnp.minimum(-depth, jnp.minimum(s, y)))

    def into_frame(self, v: Array, frame: Any) -> Array:
        """`v` in the orthonormal frame of a `Split`. Any axes before the stack's are carried along."""
        return self._unpack_like(matvec(frame.mT, self.pack(v)), v)

    def out_of_frame(self, v: Array, frame: Any) -> Array:
        """The inverse of `into_frame`."""
        return self._unpack_like(matvec(frame, self.pack(v)), v)

    @property
    def has_centre(self) -> bool:
        """Whether the cone defines `centre`."""
        return type(self).centre is not Cone.centre

    def centre(self, like: Array) -> Array:
        """The point e with e = −∇F(e), where an interior point starts."""
        raise self._no_scaling()

    def scaling(self, s: Array, y: Array) -> Any:
        """A scaling W with Ws = W⁻ᵀy = λ, for an interior pair: a pytree with `point` (λ), `apply` and `transpose`."""
        raise self._no_scaling()

    def unscale(self, s: Array, y: Array, scaling: Any, v: Array) -> Array:
        """The slack W⁻¹v of a scaled `v`, where W is the `scaling` of s and y. Cones of matrices need none."""
        raise self._no_scaling()

    def aim(self, scaling: Any, mu: Array, ds: Array, dy: Array) -> Array:
        """The corrector's right-hand side: λ + ds + dy for a step to the central path at `mu`.

        The arguments `ds` and `dy` are the predictor's, in the scaled space.
        """
        raise self._no_scaling()

    def reach(self, scaling: Any, ds: Array | None, dy: Array) -> Array:
        """Inverses r of the longest steps: a scaled step of length α stays inside while every αr < 1.

        A `ds` of None stands for the predictor's, which is −λ − dy.
        """
        raise self._no_scaling()

    def _no_scaling(self) -> TypeError:
        return TypeError(f"cone: got {self!r}, expected one with a Jordan algebra or a scaling, for the interior point")

    def _unpack_like(self, coordinates: Array, like: Array) -> Array:
        return self.unpack(coordinates, like.shape[like.ndim - self.axes :], jnp.iscomplexobj(like))

    def _refuse_smoothing(self, smoothing: Array | None) -> None:
        if smoothing is not None:
            raise TypeError(f"smoothing: {self!r} does not define a central path")
