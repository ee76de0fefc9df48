"""Normalise a homogeneous system for the methods: unit blocks, on the null space of the equalities."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import by_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.numerics import or_one, rounding
from jaxcone.core.pytrees import record
from jaxcone.feasibility.methods.operator import Element, Rows
from jaxcone.feasibility.methods.problem import Feasibility
from jaxcone.feasibility.system import HomogeneousSystem
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.maps import Map


def block_norms(cone: SymmetricCone, leaf: Map) -> Array:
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
    unit = leaf.divided(by_cone(frobenius, rows.shape), by_cone(usable, rows.shape)).array
    columns = jnp.moveaxis(unit, -1, 0)
    jordan = cone.eigenvalues(jnp.sum(cone.product(columns, columns), 0))[..., -1]
    flat = unit.reshape(*stack, -1, unit.shape[-1])
    if jnp.iscomplexobj(flat):
        flat = jnp.concatenate([flat.real, flat.imag], -2)
    spectral = jnp.linalg.eigvalsh(flat @ flat.mT if flat.shape[-2] < flat.shape[-1] else flat.mT @ flat)[..., -1]
    return jnp.where(usable, frobenius * jnp.sqrt(jnp.minimum(jordan, spectral)), frobenius)


@record
class Normalized:
    """A system beside its normalised form, with the ways from one to the other.

    Attributes:
        norms: for each leaf, what each cone of its stack was divided by.
        valid: whether all the data that are switched on are finite.
        inverse: the pseudo-inverse of the unit rows of the equalities, where those are dense.
    """

    system: HomogeneousSystem
    problem: Feasibility
    norms: dict[int, Array]
    valid: Array
    equalities: Rows | None
    inverse: Array | None

    @classmethod
    def of(cls, system: HomogeneousSystem, tol: Array, key: Array | None = None) -> "Normalized":
        """Normalise a system that has at least one cone with an interior."""
        inside, outside = system.places(interior=True), system.places(interior=False)
        maps = tuple(leaf.measured() if isinstance(leaf, LinearMap) else leaf for leaf in system.maps)
        system = HomogeneousSystem(maps, system.active, system.layout)
        norms, unit, valid = {}, {}, jnp.asarray(True)
        for place in inside + outside:
            leaf, active = maps[place], system.active[place]
            norm = block_norms(system.layout.cones[place], leaf)
            sound = jnp.isfinite(norm) & (norm >= 0)
            valid &= jnp.all(sound | ~active)
            norms[place] = norm = jnp.where(active & sound, norm, 0)
            unit[place] = leaf.divided(by_cone(or_one(norm), leaf.shape[:-1]), by_cone(norm > 0, leaf.shape[:-1]))
        operator, inverse = Rows(tuple(unit[place] for place in inside)), None
        equalities = Rows(tuple(unit[place] for place in outside)) if outside else None
        floor = jnp.asarray(2 * rounding(system.size, tol.dtype), tol.dtype)
        if equalities is not None and operator.is_dense and equalities.is_dense:
            operator, inverse, condition = _on_null_space(operator, equalities)
            floor *= 2 * condition
        elif equalities is not None:
            operator, floor = Rows(operator.maps, equalities), jnp.maximum(floor, jnp.finfo(tol.dtype).eps ** 0.5)
        cones = tuple(system.layout.cones[place] for place in inside)
        flags = tuple(system.active[place] for place in inside)
        problem = Feasibility(operator, cones, flags, tol, floor, key, projected=bool(outside))
        return cls(system, problem, norms, valid, equalities, inverse)

    @property
    def inside(self) -> list[int]:
        return self.system.places(interior=True)

    def split(self, x: Array) -> tuple[Array, Element]:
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
            jnp.where(by_cone(flags, leaf.shape), leaf, 0) for flags, leaf in pairs
        )


def _on_null_space(operator: Rows, equalities: Rows) -> tuple[Rows, Array, Array]:
    """Dense rows projected onto the null space of dense equalities, whose pseudo-inverse and condition follow."""
    E = jnp.concatenate([leaf.array.reshape(-1, leaf.shape[-1]) for leaf in equalities.maps])  # type: ignore[union-attr]
    left, values, right = jnp.linalg.svd(E, full_matrices=False)
    kept = values > 2 * rounding(max(E.shape), E.dtype) * values[0]
    reciprocals, basis = jnp.where(kept, 1 / or_one(values), 0), jnp.where(kept[:, None], right, 0)

    def project(array: Array) -> Dense:
        rows, own = array.reshape(-1, array.shape[-1]), basis.astype(array.dtype)
        return Dense((rows - (rows @ own.T) @ own).reshape(array.shape))

    projected = Rows(tuple(project(leaf.array) for leaf in operator.maps))  # type: ignore[union-attr]
    return projected, (right.T * reciprocals[None, :]) @ left.T, jnp.maximum(values[0] * jnp.max(reciprocals), 1)
