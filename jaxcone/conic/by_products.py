"""A program whose matrices serve only for products: `LinearMap`s, and any other leaf in its fastest form for that."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from jaxcone.backend.hints import opaque
from jaxcone.cones.structure import Layout
from jaxcone.conic.matrices import symmetric_part
from jaxcone.conic.program import Program
from jaxcone.conic.standard_form import checked
from jaxcone.core.inputs import working_dtype
from jaxcone.linalg.coo import COO
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.ell import ELL
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.maps import as_map
from jaxcone.linalg.probed import Probed
from jaxcone.linalg.sparse import Pattern, Sparse


def has_functions(program: Any) -> bool:
    """Whether a `LinearMap` is among the matrices."""
    leaves = jax.tree.leaves((program.P, program.A), _is_function) if isinstance(program, Program) else []
    return any(map(_is_function, leaves))


def _is_function(leaf: Any) -> bool:
    return isinstance(leaf, LinearMap)


def _is_spread(array: Any) -> bool:
    return isinstance(array, Array) and jax.typeof(array).sharding.mesh.size > 1


def _stays(leaf: Any) -> bool:
    """Whether a leaf has no pattern that the host could see without gathering it."""
    if isinstance(leaf, BCOO):
        return isinstance(leaf.indices, jax.core.Tracer) or _is_spread(leaf.indices) or _is_spread(leaf.data)
    return _is_function(leaf)


def by_products(program: Program) -> Program:
    """`program`, checked, with a map for `P` and for each leaf of `A`."""
    if not isinstance(program, Program):
        checked(program)
    layout, dtype = Layout.of(program.cone), working_dtype([program.c, program.A, program.b, program.P])
    given = [program.P, *layout.split("A", program.A)]
    names = ["P", *(f"A{path}" for path in layout.paths)]
    allowed = [False, *(cone.allows_complex for cone in layout.cones)]
    maps = [
        as_map(name, leaf, dtype, allow_complex=flag) if _stays(leaf) else None
        for name, leaf, flag in zip(names, given, allowed, strict=True)
    ]

    # Empty matrices of their shapes go through the checks that all others do.
    P, *A = (leaf if kept is None else _blank(kept) for leaf, kept in zip(given, maps, strict=True))
    program = checked(dataclasses.replace(program, P=P, A=layout.join(A)))
    n, leaves = len(program.c), [program.P, *layout.split("A", program.A)]
    if not n:
        return program
    shapes, offset = [(n,), *(b.shape for b in layout.split("b", program.b))], program.offset
    for name, kept, shape in zip(names, maps, shapes, strict=True):
        if isinstance(kept, LinearMap):
            if kept.shape[:-1] != shape:
                raise ValueError(f"{name}: got a LinearMap with values of shape {kept.shape[:-1]}, expected {shape}")
            offset = jnp.where(_is_linear(name, kept), offset, jnp.nan)
    P, *A = map(_map, leaves, maps, shapes, (name == "P" for name in names))
    # The compiler would take seconds to fold the checks of a long constant b.
    b = jax.tree.map(opaque, program.b)
    return dataclasses.replace(program, P=P, A=layout.join(A), b=b, offset=offset)


def _blank(leaf: Any) -> Sparse:
    nothing = np.zeros(0, int)
    return Sparse(Pattern((math.prod(leaf.shape[:-1]), leaf.shape[-1]), nothing, nothing), jnp.zeros(0, leaf.dtype))


def _map(leaf: Any, kept: Any, shape: tuple[int, ...], symmetric: bool) -> Any:
    """The fastest form of a checked `leaf`, or of the map that it stood in for."""
    if isinstance(kept, LinearMap):
        return Probed.of(kept)
    if isinstance(kept, COO):
        return dataclasses.replace(kept, shape=(*shape, kept.shape[-1]))
    if leaf is None:
        return None
    if not isinstance(leaf, Sparse):
        return Dense((leaf + leaf.T) / 2 if symmetric else leaf)
    if leaf.values.size and not _is_spread(leaf.values):
        return ELL.of(symmetric_part(leaf) if symmetric else leaf, shape, symmetric)
    # Sharded values stay in their order, since any other would gather them on every device.
    rows, columns = opaque(jnp.asarray(leaf.pattern.rows)), opaque(jnp.asarray(leaf.pattern.columns))
    return COO(rows, columns, leaf.values, (*shape, leaf.shape[1]))


def _is_linear(name: str, function: LinearMap) -> Any:
    """JAX's transpose proves all but that there is no constant term. One that is not traced raises here."""
    zero = np.zeros(function.shape[-1], jnp.finfo(function.dtype).dtype)
    if any(isinstance(constant, jax.core.Tracer) for constant in function.constants):
        return jnp.all(function.apply(jnp.asarray(zero)) == 0)
    with jax.ensure_compile_time_eval():
        value = function.apply(jnp.asarray(zero))
        if not isinstance(value, jax.core.Tracer) and np.any(np.abs(value) > 0):
            raise ValueError(
                f"{name}: got a LinearMap that is not 0 at 0, expected a linear one; move its constant to b"
            )
    return jnp.all(value == 0)
