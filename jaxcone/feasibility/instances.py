"""The generators of random systems of known difficulty, which `jaxcone.instances` exports."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone import cones
from jaxcone.backend.batching import per_instance
from jaxcone.cones import Nonnegative
from jaxcone.cones.structure import Layout
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.inputs import as_scalar, expect_count
from jaxcone.core.numerics import unit
from jaxcone.core.pytrees import PyTree, settings, times
from jaxcone.feasibility.system import with_interior
from jaxcone.linalg.dense import Dense

_ORTHANT = Nonnegative()


class Feasible(NamedTuple):
    """A system, and the unit vector at the centre of its largest ball."""

    A: PyTree
    center: Array


class Infeasible(NamedTuple):
    """A system, and an element y inside the cone with trace 1 and Aᵀy = 0."""

    A: PyTree
    certificate: PyTree


def with_margin(
    key: Array, shape: PyTree, unknowns: int, margin: Any, cone: PyTree = _ORTHANT, *, dtype: Any = None
) -> Feasible:
    """A randomly rotated system whose `max_margin` and whose width are both exactly `margin`.

    It is normalised: ‖Aᵀq‖ ≤ 1 for every primitive idempotent q, with unit rows on the orthant. Every eigenvalue of
    `A @ center` equals `margin`.

    Args:
        key: a random key.
        shape: the shape of an element: a tuple or an integer for each cone, in the structure of `cone`.
        unknowns: at least 2.
        margin: between 0 and 1. It may be traced.
        cone: any product of cones with an interior.
        dtype: JAX's default float unless given. A complex one makes the `PSD` leaves Hermitian.

    Example:
        >>> A, center = with_margin(jax.random.key(0), 20, 5, 1e-3)
        >>> A.shape
        (20, 5)
    """
    form = _read(cone, shape, unknowns, dtype, 2)
    return _feasible(form, key, _as_fraction("margin", margin, form.real))


def with_width(
    key: Array, shape: PyTree, unknowns: int, width: Any, cone: PyTree = _ORTHANT, *, dtype: Any = None
) -> Feasible:
    """A randomly rotated system whose width is exactly `width`. The arguments are those of `with_margin`.

    A random automorphism of the cone is applied to each second-order and `PSD` block of that function's system. The
    set of solutions stays, and the margin changes. On the orthant the rows are unit, so the margin is `width` too.
    """
    form = _read(cone, shape, unknowns, dtype, 2)
    return _sheared(form, key, _feasible(form, key, _as_fraction("width", width, form.real)))


def infeasible(key: Array, shape: PyTree, unknowns: int, cone: PyTree = _ORTHANT, *, dtype: Any = None) -> Infeasible:
    """A normal random system, projected so that a random element inside the cone proves it infeasible.

    The arguments are those of `with_margin`. If an element has more dimensions than there are unknowns, then Ax is in
    the cone only at x = 0, and small changes to A leave it so.
    """
    return per_instance(_infeasible, _read(cone, shape, unknowns, dtype, 1), key)


def tube(key: Array, rows: int, unknowns: int, radius: Any, *, dtype: Any = None) -> Infeasible:
    """Li and Terlaky's ill-conditioned infeasible system: unit rows within `radius` of the last coordinate axis.

    All rows but the last lie on one cap of the sphere, with their other coordinates uniform in a ball of that radius.
    The last is a random positive combination of their antipodes, normalised, so the origin is in the hull of the rows.
    The hull's inscribed radius is below `radius`, which is between 0 and 1 and may be traced.
    """
    expect_count("rows", rows, 2)
    form = _read(_ORTHANT, rows, unknowns, dtype, 2)
    return _tube(form, key, _as_fraction("radius", radius, form.real))


@settings
class _Shapes:
    """The checked arguments: each leaf's shape and dtype, and the real dtype."""

    layout: Layout
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    unknowns: int
    real: Any


def _infeasible(form: _Shapes, key: Array) -> Infeasible:
    layout, keys = form.layout, jax.random.split(key, (len(form.shapes), 2))
    leaves = list(zip(keys, layout.cones, form.shapes, form.dtypes, strict=True))
    A = [_normal(pair[0], kind, (form.unknowns, *shape), precision) for pair, kind, shape, precision in leaves]
    y = [_inside(pair[1], kind, shape, precision) for pair, kind, shape, precision in leaves]
    trace = cones.trace(layout.cones, tuple(y))
    y = [times(1 / trace, leaf) for leaf in y]
    A = [jnp.moveaxis(leaf, 0, -1) for leaf in A]
    excess = sum(Dense(a).adjoint(b) for a, b in zip(A, y, strict=True)) / cones.inner(layout.cones, tuple(y), tuple(y))
    return Infeasible(layout.join([a - _outer(b, excess) for a, b in zip(A, y, strict=True)]), layout.join(y))


@jax.jit
@jax.default_matmul_precision("highest")
def _sheared(form: _Shapes, key: Array, system: Feasible) -> Feasible:
    """The system with the quadratic representation of a random element applied to each block."""
    leaves = form.layout.split("A", system.A)
    for place, (kind, leaf) in enumerate(zip(form.layout.cones, leaves, strict=True)):
        if kind.axes and leaf.size:
            draw = functools.partial(_inside, cone=kind, shape=leaf.shape[:-1], dtype=leaf.dtype)
            root = per_instance(draw, jax.random.fold_in(key, 2**30 + place))
            leaves[place] = jax.vmap(kind.quadratic, (None, -1), -1)(root, leaf)
    return Feasible(form.layout.join(leaves), system.center)


@jax.jit
@jax.default_matmul_precision("highest")
def _tube(form: _Shapes, key: Array, radius: Array) -> Infeasible:
    ((rows,),), unknowns, real = form.shapes, form.unknowns, form.real
    keys = jax.random.split(key, 3)
    # Dropping two coordinates of a uniform point on a sphere leaves a uniform point in a ball.
    across = radius * unit(jax.random.normal(keys[0], (rows - 1, unknowns + 1), real))[0][:, 2:]
    height = jax.random.rademacher(keys[1], (), real) * jnp.sqrt(1 - jnp.sum(across**2, -1, keepdims=True))
    return Infeasible(*_closed(keys[2], jnp.concatenate([across, height], -1)))


@jax.jit
@jax.default_matmul_precision("highest")
def _feasible(form: _Shapes, key: Array, rho: Array) -> Feasible:
    """The system A = [ρe, √(1 − ρ²)G]·rotation, which is differentiable in ρ."""
    (maps, rotation), leaves = per_instance(_directions, form, key), []
    for kind, G in zip(form.layout.cones, maps, strict=True):
        columns = [times(rho, kind.identity(G[..., 0]))[..., None], times(jnp.sqrt(1 - rho**2), G)]
        leaves.append(jnp.concatenate(columns, -1) @ rotation.astype(G.dtype))
    return Feasible(form.layout.join(leaves), rotation[0])


def _directions(form: _Shapes, key: Array) -> tuple[list[Array], Array]:
    """The leaves of a G with ‖Gᵀq‖ ≤ 1 and the origin in the hull of the Gᵀq of norm 1, and a random rotation."""
    layout, shapes, dtypes, unknowns, real = form.layout, form.shapes, form.dtypes, form.unknowns, form.real
    keys = jax.random.split(key, len(shapes) + 3)
    blocks = [shape[len(shape) - kind.axes :] for kind, shape in zip(layout.cones, shapes, strict=True)]
    # The half-lines of all the leaves share one pool of rows.
    counts = [math.prod(shape) if math.prod(block) == 1 else 0 for shape, block in zip(shapes, blocks, strict=True)]
    pool = unit(jax.random.normal(keys[-1], (sum(counts), unknowns - 1), real))[0]
    if len(pool) > 1:
        pool = _closed(keys[-2], pool[:-1])[0]
    elif sum(map(math.prod, shapes)) == 1:
        raise ValueError("shape: got one row, a half-space, whose width is 1; expected at least two")
    maps = []
    for place, (kind, shape, block, precision) in enumerate(zip(layout.cones, shapes, blocks, dtypes, strict=True)):
        if not math.prod(shape):
            G = jnp.zeros(0, precision)
        elif counts[place]:
            rows = pool[sum(counts[:place]) : sum(counts[: place + 1])].reshape(*shape, -1)
            G = kind.identity(jnp.zeros(shape, precision))[..., None] * rows.astype(precision)
        else:
            stack = jax.random.split(keys[place], math.prod(shape) // math.prod(block))
            G = jax.vmap(functools.partial(_pinched, kind, block, unknowns - 1, precision))(stack)
        maps.append(G.reshape(*shape, unknowns - 1))
    return maps, jax.random.orthogonal(keys[-3], unknowns, dtype=real)


def _pinched(cone: SymmetricCone, block: tuple[int, ...], columns: int, dtype: Any, key: Array) -> Array:
    """G = (q₁ − q₂)uᵀ + H for two orthogonal idempotents, with ‖H‖ ≤ 1, Hu = 0 and H orthogonal to q₁, q₂ and e.

    Then Gᵀq₁ = u = −Gᵀq₂, and ‖Gᵀq‖² ≤ (p₁ − p₂)² + 1 − p₁² − p₂² ≤ 1 for pᵢ = ⟨qᵢ, q⟩.
    """
    keys = jax.random.split(key, 3)
    values, frame = cone.decompose(_normal(keys[0], cone, block, dtype))
    places = np.minimum(np.arange(values.size), 2)
    q1, q2, rest = (cone.compose(jnp.asarray(places == place, values.dtype), frame) for place in range(3))
    u = unit(jax.random.normal(keys[1], (columns,), values.dtype))[0]
    H = jnp.moveaxis(_normal(keys[2], cone, (columns, *block), dtype), 0, -1)
    H -= _outer(Dense(H).apply(u), u)
    for q, square in ((q1, 1), (q2, 1), (rest, max(values.size - 2, 1))):
        H -= _outer(q, Dense(H).adjoint(q) / square)
    flat = H.reshape(-1, columns)
    norm = jnp.sqrt(jnp.linalg.eigvalsh(jnp.real(jnp.conj(flat).T @ flat))[-1])
    # Where no room is left for H, what remains of it is rounding, which must not be magnified.
    return _outer(q1 - q2, u) + times(jnp.where(norm > 1e-3, 1 / norm, 0), H)


def _closed(key: Array, rows: Array) -> tuple[Array, Array]:
    """The unit rows and one more, with weights of sum 1 that combine them all to zero."""
    weights = 1 - jax.random.uniform(key, (len(rows),), rows.dtype)
    last, length = unit(-weights @ rows)
    weights = jnp.append(weights, length)
    return jnp.concatenate([rows, last[None]]), weights / weights.sum()


def _normal(key: Array, cone: SymmetricCone, shape: tuple[int, ...], dtype: Any) -> Array:
    return cone.symmetrize(jax.random.normal(key, shape, dtype))


def _inside(key: Array, cone: SymmetricCone, shape: tuple[int, ...], dtype: Any) -> Array:
    """A random element with eigenvalues between 1/2 and 3/2."""
    if not math.prod(shape):
        return jnp.zeros(shape, dtype)
    return cone.spectral_map(lambda values: 1 + jnp.tanh(values) / 2, _normal(key, cone, shape, dtype))


def _outer(element: Array, vector: Array) -> Array:
    return jnp.tensordot(element, vector.astype(element.dtype), 0)


def _as_fraction(name: str, value: Any, dtype: Any) -> Array:
    if isinstance(value, numbers.Real) and not 0 <= float(value) <= 1:
        raise ValueError(f"{name}: got {value!r}, expected a number from 0 to 1")
    return as_scalar(name, value, dtype)


def _read(cone: PyTree, shape: PyTree, unknowns: int, dtype: Any, least: int) -> _Shapes:
    expect_count("unknowns", unknowns, least)
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        raise TypeError(f"dtype: got {dtype}, expected float32, float64, complex64 or complex128")
    layout, real, shapes = with_interior(cone), jnp.finfo(dtype).dtype, []
    for kind, path, lengths in zip(layout.cones, layout.paths, layout.split("shape", shape), strict=True):
        lengths = tuple(lengths) if isinstance(lengths, tuple | list) else (lengths,)
        for length in lengths:
            expect_count("shape" + path, length, 0)
        if (expected := kind.shape_fault(lengths)) is not None:
            raise ValueError(f"shape{path}: got {lengths}, expected {expected} for {kind}")
        shapes.append(lengths)
    if not sum(map(math.prod, shapes)):
        raise ValueError(f"shape: got {shape!r}, expected at least one row")
    dtypes = tuple(dtype if kind.allows_complex else real for kind in layout.cones)
    return _Shapes(layout, tuple(shapes), dtypes, unknowns, real)
