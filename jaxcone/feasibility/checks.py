"""Check a method's point and weights against the caller's own system."""

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import by_cone
from jaxcone.core.numerics import or_one, rounding
from jaxcone.feasibility.methods.operator import Element
from jaxcone.feasibility.normalized import Normalized
from jaxcone.linalg.dense import Dense


def check_point(data: Normalized, x: Array) -> tuple[Array, Array, Array]:
    """`x` as a unit vector, λ_min(Ax) on the caller's data, and whether that is positive beyond all rounding."""
    x = _unit_vector(x)
    if data.equalities is not None:
        x = _unit_vector(data.split(_unit_vector(data.split(x)[0]))[0])
    margin, inside = jnp.asarray(jnp.inf, x.dtype), jnp.asarray(True)
    for place in data.norms:
        cone, leaf, active = data.system.layout.cones[place], data.system.maps[place], data.system.active[place]
        value = jnp.where(by_cone(active, leaf.shape[:-1]), leaf.apply(x), 0)
        if not cone.has_interior:
            allowed = jnp.maximum(data.problem.tol, data.problem.floor) * data.norms[place]
            inside &= jnp.all(jnp.abs(value) <= allowed)
            continue
        norm = or_one(data.norms[place])
        values = cone.eigenvalues(cone.symmetrize(value / by_cone(norm, value.shape).astype(value.dtype)))
        lowest = values.reshape(*active.shape, -1).min(-1) * norm
        if data.equalities is None:
            terms = Dense(leaf.magnitude(x).reshape(*active.shape, -1)).row_norms()
            error = rounding(x.size, x.dtype) * terms
        else:
            # A margin must not come from breaking the equalities by a rounding error.
            error = data.problem.floor / 2 * norm
        inside &= jnp.all((lowest > error) | ~active)
        margin = jnp.minimum(margin, jnp.min(jnp.where(active, lowest, jnp.inf)))
    return x, margin, inside


def check_weights(data: Normalized, weights: Element) -> tuple[list[Array], Array, Array]:
    """Weights on the normalised rows as the leaves of a y of trace 1 for the caller's.

    Also returns ‖Aᵀy‖ and the size of its terms, Σ trace(yᵢ)·‖Aᵢ‖ over the cones, both on the caller's data. The
    first is infinite if y is not in the cone.
    """
    system, problem = data.system, data.problem
    pairs = zip(problem.active, weights, strict=True)
    weights = tuple(jnp.where(by_cone(active, leaf.shape), leaf, 0) for active, leaf in pairs)
    traces = [
        jnp.real(unit * leaf).reshape(*active.shape, -1).sum(-1)
        for unit, leaf, active in zip(problem.identity(), weights, problem.active, strict=True)
    ]
    norms = [or_one(data.norms[place]) for place in data.inside]
    # Dividing by norms relative to the smallest one in use cannot overflow.
    least = jnp.stack([jnp.where(t > 0, n, jnp.inf).min() for t, n in zip(traces, norms, strict=True)]).min()
    factors = [jnp.where(t > 0, least / n, 0) for t, n in zip(traces, norms, strict=True)]
    total = sum(jnp.sum(t * f) for t, f in zip(traces, factors, strict=True))
    y, image, terms = system.zeros(), jnp.zeros(system.size, system.dtype), jnp.zeros((), system.dtype)
    for place, leaf, factor, trace in zip(data.inside, weights, factors, traces, strict=True):
        y[place] = leaf * by_cone(factor / or_one(total), leaf.shape).astype(leaf.dtype)
        image += _adjoint(data, place, y[place])
        terms += jnp.sum(trace * factor / or_one(total) * data.norms[place])
    for place, z in zip(system.places(interior=False), data.split(image / or_one(terms))[1], strict=True):
        y[place] = -z * (terms / or_one(data.norms[place]))
        image += _adjoint(data, place, y[place])
    lowest = problem.lowest(tuple(y[place] for place in data.inside))
    sound = (total > 0) & (lowest >= -problem.operator.noise)
    return y, jnp.where(sound, Dense(image).row_norms(), jnp.inf), terms


def _adjoint(data: Normalized, place: int, y: Array) -> Array:
    """The caller's own product, without the padding, which may be NaN."""
    leaf, keep = data.system.maps[place], by_cone(data.norms[place] > 0, y.shape)
    return leaf.divided(jnp.ones(y.shape, data.system.dtype), keep).adjoint(y)


def _unit_vector(x: Array) -> Array:
    """`x` over its norm, or zero if that is zero or not finite."""
    norm = Dense(x).row_norms()
    return jnp.where(jnp.isfinite(norm), x / or_one(norm), 0)
