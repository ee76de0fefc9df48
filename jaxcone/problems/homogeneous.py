"""A caller's system "Ax inside the cone": read it, normalise it, and check answers against it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.base import Cone
from jaxcone.cones.structure import Layout, symmetrize_map
from jaxcone.core.inputs import expect_shape, working_dtype
from jaxcone.core.operators import Dense, LinearMap, Map, as_map, is_sparse
from jaxcone.core.pytrees import PyTree, record, static
from jaxcone.methods.feasibility.operator import Element, Rows
from jaxcone.methods.feasibility.problem import Feasibility, spread


@record
class System:
    """The checked arguments: for each leaf of the cone its map, and which cones of its stack are switched on."""

    maps: tuple[Map, ...]
    active: tuple[Array, ...]
    layout: Layout = static()

    @property
    def dtype(self) -> Any:
        return jnp.finfo(self.maps[0].dtype).dtype

    @property
    def size(self) -> int:
        return self.maps[0].shape[-1]

    @property
    def is_dense(self) -> bool:
        return all(isinstance(leaf, Dense) for leaf in self.maps)

    def places(self, *, interior: bool) -> list[int]:
        """The leaves that are not empty, either of the cones with an interior or of the equalities."""
        pairs = enumerate(zip(self.layout.cones, self.maps, strict=True))
        return [place for place, (cone, leaf) in pairs if cone.has_interior == interior and math.prod(leaf.shape[:-1])]

    def zeros(self) -> list[Array]:
        """The leaves of the element 0."""
        return [jnp.zeros(leaf.shape[:-1], leaf.dtype) for leaf in self.maps]


def read_system(A: PyTree, cone: PyTree, mask: PyTree) -> System:
    """Check the structure, shapes and types of the arguments."""
    layout = Layout.of(cone)
    if not layout.cones:
        raise ValueError(f"cone: got {cone!r}, expected at least one cone")
    leaves = layout.split("A", A)
    dtype = working_dtype(
        jax.ShapeDtypeStruct((), leaf.dtype) if is_sparse(leaf) or isinstance(leaf, LinearMap) else leaf
        for leaf in leaves
    )
    masks = [None] * len(leaves) if mask is None else layout.split("mask", mask)
    maps: list[Map] = []
    active = []
    for kind, path, value, flags in zip(layout.cones, layout.paths, leaves, masks, strict=True):
        leaf = as_map("A" + path, value, dtype, allow_complex=kind.allows_complex)
        expected = kind.shape_fault(leaf.shape[:-1])
        if expected is not None:
            raise ValueError(f"A{path}: got shape {leaf.shape}, expected {expected[:-1]}, n) for {kind}")
        if leaf.shape[-1] != (maps[0] if maps else leaf).shape[-1]:
            raise ValueError(
                f"A{path}: got shape {leaf.shape}, expected a last axis of {maps[0].shape[-1]}, "
                f"the number of unknowns of A{layout.paths[0]}"
            )
        if leaf.shape[-1] == 0:
            raise ValueError(f"A{path}: got shape {leaf.shape}, expected at least one unknown")
        maps.append(Dense(symmetrize_map(kind, leaf.array)) if isinstance(leaf, Dense) else leaf)
        active.append(as_mask("mask" + path, flags, leaf.shape[: len(leaf.shape) - 1 - kind.axes]))
    return System(tuple(maps), tuple(active), layout)


def as_mask(name: str, mask: Any, shape: tuple[int, ...]) -> Array:
    """Booleans of `shape`, all true for None."""
    if mask is None:
        return jnp.ones(shape, bool)
    try:
        flags = jnp.asarray(mask)
    except (TypeError, ValueError):
        raise TypeError(f"{name}: got {type(mask).__name__}, expected an array of booleans") from None
    if flags.dtype != bool and flags.size:
        raise TypeError(f"{name}: got dtype {flags.dtype}, expected booleans")
    expect_shape(name, flags, shape, "one flag for each row, or for each cone of a stack")
    return flags.astype(bool)


def block_norms(cone: Cone, leaf: Map) -> Array:
    """For each cone of a stack, a bound on ‖Aᵀq‖ over its primitive idempotents q: on the orthant, the row's norm.

    A dense block gets the smaller of its spectral norm and √λ_max(Σ aⱼ∘aⱼ), over its columns aⱼ. The second holds
    as ⟨q, a⟩² ≤ ⟨q, a∘a⟩. Any other block gets its Frobenius norm.
    """
    rows = leaf.row_norms()
    if cone.axes == 0:
        return rows
    stack = rows.shape[: -cone.axes]
    frobenius = Dense(rows.reshape(*stack, math.prod(rows.shape[-cone.axes :]))).row_norms()
    if not isinstance(leaf, Dense):
        return frobenius
    usable = jnp.isfinite(frobenius) & (frobenius > 0)
    unit = leaf.divided(spread(frobenius, rows.shape), spread(usable, rows.shape)).array
    columns = jnp.moveaxis(unit, -1, 0)
    jordan = cone.eigenvalues(jnp.sum(cone.product(columns, columns), 0))[..., -1]
    flat = unit.reshape(*stack, -1, unit.shape[-1])
    if jnp.iscomplexobj(flat):
        flat = jnp.concatenate([flat.real, flat.imag], -2)
    spectral = jnp.linalg.eigvalsh(flat @ flat.mT if flat.shape[-2] < flat.shape[-1] else flat.mT @ flat)[..., -1]
    return jnp.where(usable, frobenius * jnp.sqrt(jnp.minimum(jordan, spectral)), frobenius)


def rounding(size: int, dtype: Any) -> float:
    """The error to allow a sum of `size` products, as a fraction of the sum of their sizes."""
    return (2 + math.sqrt(size)) * float(jnp.finfo(dtype).eps)


@record
class Normalized:
    """A system beside its normalised form, with the ways from one to the other.

    Attributes:
        norms: for each leaf, what each cone of its stack was divided by.
        valid: whether all the data that are switched on are finite.
        inverse: the pseudo-inverse of the unit rows of the equalities, where those are dense.
    """

    system: System
    problem: Feasibility
    norms: dict[int, Array]
    valid: Array
    equalities: Rows | None
    inverse: Array | None

    @classmethod
    def of(cls, system: System, tol: Array, key: Array | None = None) -> "Normalized":
        """Normalise a system that has at least one cone with an interior."""
        inside, outside = system.places(interior=True), system.places(interior=False)
        maps = tuple(leaf.measured() if isinstance(leaf, LinearMap) else leaf for leaf in system.maps)
        system = System(maps, system.active, system.layout)
        norms, unit, valid = {}, {}, jnp.asarray(True)
        for place in inside + outside:
            leaf, active = maps[place], system.active[place]
            norm = block_norms(system.layout.cones[place], leaf)
            sound = jnp.isfinite(norm) & (norm >= 0)
            valid &= jnp.all(sound | ~active)
            norms[place] = norm = jnp.where(active & sound, norm, 0)
            unit[place] = leaf.divided(spread(_nonzero(norm), leaf.shape[:-1]), spread(norm > 0, leaf.shape[:-1]))
        operator, inverse = Rows(tuple(unit[place] for place in inside)), None
        equalities = Rows(tuple(unit[place] for place in outside)) if outside else None
        floor = jnp.asarray(2 * rounding(system.size, tol.dtype), tol.dtype)
        if equalities is not None and operator.is_dense and equalities.is_dense:
            operator, inverse, condition = _on_null_space(operator, equalities)
            floor *= 2 * condition
        elif equalities is not None:
            operator, floor = Rows(operator.maps, equalities), jnp.maximum(floor, jnp.finfo(tol.dtype).eps ** 0.5)
        cones = tuple(system.layout.cones[place] for place in inside)
        problem = Feasibility(operator, cones, tuple(system.active[place] for place in inside), tol, floor, key)
        return cls(system, problem, norms, valid, equalities, inverse)

    @property
    def inside(self) -> list[int]:
        return self.system.places(interior=True)

    def _split(self, x: Array) -> tuple[Array, Element]:
        """The part of `x` that meets the equalities, and the multipliers of their unit rows that make up the rest."""
        if self.equalities is None:
            return x, ()
        if self.inverse is None:
            return self.equalities.split(x)
        shapes = self.equalities.shapes
        parts = jax.lax.split(x @ self.inverse, [math.prod(shape) for shape in shapes])
        z = tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
        return x - self.equalities.adjoint(z), z

    def zero_blocks(self) -> tuple[Array, Element]:
        """Whether a cone that is switched on has a zero block of A, and the identity on those that have."""
        empty = [self.system.active[place] & (self.norms[place] == 0) for place in self.inside]
        pairs = zip(empty, self.problem.identity(), strict=True)
        return jnp.stack([flags.any() for flags in empty]).any(), tuple(
            jnp.where(spread(flags, leaf.shape), leaf, 0) for flags, leaf in pairs
        )

    def check_point(self, x: Array) -> tuple[Array, Array, Array]:
        """`x` as a unit vector, λ_min(Ax) on the caller's data, and whether that is positive beyond all rounding."""
        x = unit_vector(x)
        if self.equalities is not None:
            x = unit_vector(self._split(unit_vector(self._split(x)[0]))[0])
        margin, inside = jnp.asarray(jnp.inf, x.dtype), jnp.asarray(True)
        for place in self.norms:
            cone, leaf, active = self.system.layout.cones[place], self.system.maps[place], self.system.active[place]
            value = jnp.where(spread(active, leaf.shape[:-1]), leaf.apply(x), 0)
            if not cone.has_interior:
                allowed = jnp.maximum(self.problem.tol, self.problem.floor) * self.norms[place]
                inside &= jnp.all(jnp.abs(value) <= allowed)
                continue
            norm = _nonzero(self.norms[place])
            values = cone.eigenvalues(cone.symmetrize(value / spread(norm, value.shape).astype(value.dtype)))
            lowest = values.reshape(*active.shape, -1).min(-1) * norm
            if self.equalities is None:
                terms = Dense(leaf.magnitude(x).reshape(*active.shape, -1)).row_norms()
                error = rounding(x.size, x.dtype) * terms
            else:
                # A margin must not come from breaking the equalities by a rounding error.
                error = self.problem.floor / 2 * norm
            inside &= jnp.all((lowest > error) | ~active)
            margin = jnp.minimum(margin, jnp.min(jnp.where(active, lowest, jnp.inf)))
        return x, margin, inside

    def check_weights(self, weights: Element) -> tuple[list[Array], Array, Array]:
        """Weights on the normalised rows as the leaves of a y of trace 1 for the caller's.

        Also returns ‖Aᵀy‖ and the size of its terms, Σ trace(yᵢ)·‖Aᵢ‖ over the cones, both on the caller's data. The
        first is infinite if y is not in the cone.
        """
        system, problem = self.system, self.problem
        pairs = zip(problem.active, weights, strict=True)
        weights = tuple(jnp.where(spread(active, leaf.shape), leaf, 0) for active, leaf in pairs)
        traces = [
            jnp.real(unit * leaf).reshape(*active.shape, -1).sum(-1)
            for unit, leaf, active in zip(problem.identity(), weights, problem.active, strict=True)
        ]
        norms = [_nonzero(self.norms[place]) for place in self.inside]
        # Dividing by norms relative to the smallest one in use cannot overflow.
        least = jnp.stack([jnp.where(t > 0, n, jnp.inf).min() for t, n in zip(traces, norms, strict=True)]).min()
        factors = [jnp.where(t > 0, least / n, 0) for t, n in zip(traces, norms, strict=True)]
        total = sum(jnp.sum(t * f) for t, f in zip(traces, factors, strict=True))
        y, image, terms = system.zeros(), jnp.zeros(system.size, system.dtype), jnp.zeros((), system.dtype)
        for place, leaf, factor, trace in zip(self.inside, weights, factors, traces, strict=True):
            y[place] = leaf * spread(factor / _nonzero(total), leaf.shape).astype(leaf.dtype)
            image += self._adjoint(place, y[place])
            terms += jnp.sum(trace * factor / _nonzero(total) * self.norms[place])
        for place, z in zip(system.places(interior=False), self._split(image / _nonzero(terms))[1], strict=True):
            y[place] = -z * (terms / _nonzero(self.norms[place]))
            image += self._adjoint(place, y[place])
        lowest = problem.lowest(tuple(y[place] for place in self.inside))
        sound = (total > 0) & (lowest >= -problem.operator.noise)
        return y, jnp.where(sound, Dense(image).row_norms(), jnp.inf), terms

    def _adjoint(self, place: int, y: Array) -> Array:
        """The caller's own product, without the padding, which may be NaN."""
        leaf, keep = self.system.maps[place], spread(self.norms[place] > 0, y.shape)
        return leaf.divided(jnp.ones(y.shape, self.system.dtype), keep).adjoint(y)


def unit_vector(x: Array) -> Array:
    """`x` over its norm, or zero if that is zero or not finite."""
    norm = Dense(x).row_norms()
    return jnp.where(jnp.isfinite(norm), x / _nonzero(norm), 0)


def _nonzero(size: Any) -> Array:
    return jnp.where(size > 0, size, 1)


def _on_null_space(operator: Rows, equalities: Rows) -> tuple[Rows, Array, Array]:
    """Dense rows projected onto the null space of dense equalities, whose pseudo-inverse and condition follow."""
    E = jnp.concatenate([leaf.array.reshape(-1, leaf.shape[-1]) for leaf in equalities.maps])  # type: ignore[union-attr]
    left, values, right = jnp.linalg.svd(E, full_matrices=False)
    kept = values > 2 * rounding(max(E.shape), E.dtype) * values[0]
    reciprocals, basis = jnp.where(kept, 1 / _nonzero(values), 0), jnp.where(kept[:, None], right, 0)

    def project(array: Array) -> Dense:
        rows, own = array.reshape(-1, array.shape[-1]), basis.astype(array.dtype)
        return Dense((rows - (rows @ own.T) @ own).reshape(array.shape))

    projected = Rows(tuple(project(leaf.array) for leaf in operator.maps))  # type: ignore[union-attr]
    return projected, (right.T * reciprocals[None, :]) @ left.T, jnp.maximum(values[0] * jnp.max(reciprocals), 1)
