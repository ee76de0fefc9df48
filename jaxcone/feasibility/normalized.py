"""A caller's system beside the normalised one that methods solve, and the checks of their answers on the first."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import by_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.numerics import or_one, rounding
from jaxcone.core.pytrees import where
from jaxcone.feasibility.methods.problem import Element, Feasibility, Rows, flatten, masked, unflatten, weighted
from jaxcone.feasibility.methods.stages import Controls, Outcome, Stage, run_stages
from jaxcone.feasibility.system import HomogeneousSystem
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.maps import Map


class Normalized(NamedTuple):
    """A system, and as `problem` its form with unit blocks on the null space of the equalities.

    Attributes:
        norms: for each leaf that is not empty, what each cone of its stack was divided by.
        valid: whether all the data that are switched on are finite.
        equalities: their unit rows.
        inverse: the pseudo-inverse of those rows, where they are dense.
    """

    system: HomogeneousSystem
    problem: Feasibility
    norms: dict[int, Array]
    valid: Array
    equalities: Rows | None
    inverse: Array | None

    @classmethod
    def of(cls, system: HomogeneousSystem, controls: Controls) -> "Normalized":
        """Normalise a system."""
        system, tol = system.with_a_cone(), controls.tol
        inside, outside = system.places(interior=True), system.places(interior=False)
        maps = tuple(leaf.measured() if isinstance(leaf, LinearMap) else leaf for leaf in system.maps)
        system = HomogeneousSystem(maps, system.active, system.layout)
        norms, unit, valid = {}, {}, jnp.asarray(True)
        for place in inside + outside:
            leaf, active = maps[place], system.active[place]
            norm = _block_norms(system.layout.cones[place], leaf)
            sound = jnp.isfinite(norm) & (norm >= 0)
            valid &= jnp.all(sound | ~active)
            norms[place] = norm = jnp.where(active & sound, norm, 0)
            unit[place] = leaf.divided(by_cone(or_one(norm), leaf.shape[:-1]), by_cone(norm > 0, leaf.shape[:-1]))
        operator, inverse = Rows(tuple(unit[place] for place in inside)), None
        equalities = Rows(tuple(unit[place] for place in outside)) if outside else None
        floor = jnp.asarray(2 * rounding(system.size, tol.dtype), tol.dtype)
        if equalities is not None and operator.arrays and equalities.arrays:
            operator, inverse, condition = _on_null_space(operator, flatten(equalities.arrays, system.size))
            floor *= 2 * condition
        elif equalities is not None:
            operator, floor = Rows(operator.maps, equalities), jnp.maximum(floor, jnp.finfo(tol.dtype).eps ** 0.5)
        cones = tuple(system.layout.cones[place] for place in inside)
        flags = tuple(system.active[place] for place in inside)
        problem = Feasibility(operator, cones, flags, tol, floor, controls.key, projected=bool(outside))
        return cls(system, problem, norms, valid, equalities, inverse)

    @property
    def divisors(self) -> list[Array]:
        """The `norms` of the leaves of `problem`."""
        return [self.norms[place] for place in self.system.places(interior=True)]

    def run(self, stages: Sequence[Stage], controls: Controls) -> Outcome:
        """Run the stages, unless the data are invalid, no cone is on, or a zero block is its own certificate."""
        zero = [active & (norm == 0) for active, norm in zip(self.problem.active, self.divisors, strict=True)]
        has_zero = flatten(zero).any()
        run = run_stages(stages, self.problem, controls, ~self.valid | has_zero | (self.problem.rank == 0))
        return run._replace(weights=where(has_zero, masked(self.problem.identity(), zero), run.weights))

    def check_point(self, x: Array) -> tuple[Array, Array, Array]:
        """`x` as a unit vector, λ_min(Ax) on the caller's data, and whether that is positive beyond all rounding."""
        x, system = _unit_vector(x), self.system
        if self.equalities is not None:
            x = _unit_vector(self._split(_unit_vector(self._split(x)[0]))[0])
        margin, inside = jnp.asarray(jnp.inf, x.dtype), jnp.asarray(True)
        for place, norm in self.norms.items():
            cone, leaf, active = system.layout.cones[place], system.maps[place], system.active[place]
            value = jnp.where(by_cone(active, leaf.shape[:-1]), leaf.apply(x), 0)
            if not cone.has_interior:
                inside &= jnp.all(jnp.abs(value) <= jnp.maximum(self.problem.tol, self.problem.floor) * norm)
                continue
            values = cone.eigenvalues(cone.symmetrize(value / by_cone(or_one(norm), value.shape).astype(value.dtype)))
            lowest = values.reshape(*active.shape, -1).min(-1) * or_one(norm)
            if self.equalities is None:
                error = rounding(x.size, x.dtype) * Dense(leaf.magnitude(x).reshape(*active.shape, -1)).row_norms()
            else:
                # A margin must not come from breaking the equalities by a rounding error.
                error = self.problem.floor / 2 * or_one(norm)
            inside &= jnp.all((lowest > error) | ~active)
            margin = jnp.minimum(margin, jnp.min(jnp.where(active, lowest, jnp.inf)))
        return x, margin, inside

    def check_weights(self, weights: Element) -> tuple[list[Array], Array, Array]:
        """Weights on the normalised rows as the leaves of a y of trace 1 for the caller's.

        Also returns ‖Aᵀy‖ and the size of its terms, Σ trace(yᵢ)·‖Aᵢ‖ over the cones, both on the caller's data. The
        first is infinite if y is not in the cone.
        """
        system, problem, weights = self.system, self.problem, masked(weights, self.problem.active)
        leaves = zip(problem.identity(), weights, problem.active, strict=True)
        traces = flatten(jnp.real(e * leaf).reshape(*active.shape, -1).sum(-1) for e, leaf, active in leaves)
        factors, norms = unnormalizing(traces, flatten(self.divisors)), flatten(self.divisors)
        weights = weighted(weights, unflatten(factors, [active.shape for active in problem.active]))
        y, image, terms = system.zeros(), problem.operator.origin(), jnp.sum(traces * factors * norms)
        for place, leaf in zip(system.places(interior=True), weights, strict=True):
            y[place] = leaf
            image += self._adjoint(place, leaf)
        for place, z in zip(system.places(interior=False), self._split(image / or_one(terms))[1], strict=True):
            y[place] = -z * (terms / or_one(self.norms[place]))
            image += self._adjoint(place, y[place])
        sound = (jnp.sum(traces * factors) > 0) & (problem.lowest(weights) >= -problem.operator.noise)
        return y, jnp.where(sound, Dense(image).row_norms(), jnp.inf), terms

    def _adjoint(self, place: int, y: Array) -> Array:
        """The product with the transpose of one of the caller's leaves, without its padding, which may be NaN."""
        keep = by_cone(self.norms[place] > 0, y.shape)
        return self.system.maps[place].divided(jnp.ones(y.shape, self.system.dtype), keep).adjoint(y)

    def _split(self, x: Array) -> tuple[Array, Element]:
        """The part of `x` that meets the equalities, and the multipliers of their unit rows that make up the rest."""
        if self.equalities is None:
            return x, ()
        if self.inverse is None:
            return self.equalities.split(x)
        z = unflatten(x @ self.inverse, self.equalities.shapes)
        return x - self.equalities.adjoint(z), z


def unnormalizing(weights: Array, norms: Array) -> Array:
    """The factors that turn weights on unit rows into weights of sum 1 on rows of these norms."""
    # Dividing by norms relative to the smallest one in use cannot overflow.
    least = jnp.min(jnp.where(weights > 0, or_one(norms), jnp.inf))
    factors = jnp.where(weights > 0, least / or_one(norms), 0)
    return factors / or_one(jnp.sum(weights * factors))


def _block_norms(cone: SymmetricCone, leaf: Map) -> Array:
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


def _on_null_space(operator: Rows, E: Array) -> tuple[Rows, Array, Array]:
    """Dense rows projected onto the null space of E, and the pseudo-inverse and the condition of E."""
    left, values, right = jnp.linalg.svd(E, full_matrices=False)
    kept = values > 2 * rounding(max(E.shape), E.dtype) * values[0]
    reciprocals, basis = jnp.where(kept, 1 / or_one(values), 0), jnp.where(kept[:, None], right, 0)
    projected = tuple(Dense(A - (A @ basis.T.astype(A.dtype)) @ basis.astype(A.dtype)) for A in operator.arrays)
    return Rows(projected), (right.T * reciprocals[None]) @ left.T, jnp.maximum(values[0] * jnp.max(reciprocals), 1)


def _unit_vector(x: Array) -> Array:
    """`x` over its norm, or zero if that is zero or not finite."""
    norm = Dense(x).row_norms()
    return jnp.where(jnp.isfinite(norm), x / or_one(norm), 0)
