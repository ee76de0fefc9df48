"""Keep an optimiser's parameters in a cone by projection."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcone import cones
from jaxcone.cones.structure import Layout
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.inputs import as_scalar, working_dtype
from jaxcone.core.numerics import rounding
from jaxcone.core.pytrees import PyTree
from jaxcone.interop.optax.assignment import Assigned, assign, with_updates


def keep_in_cone(cone: PyTree, *, min_eigenvalue: Any = 0.0) -> optax.GradientTransformation:
    """Change each update so that it leads to `project(cone, params + updates)`. Put it last in an `optax.chain`.

    Args:
        cone: A pytree of cones that is a prefix of the parameters. A cone applies to every array below it, and `None`
            leaves those below it free.
        min_eigenvalue: Keep every eigenvalue at least this large, so that `log` or a Cholesky factor exists. A
            positive one that adding the update would round away is raised to a few roundings of the parameter.
    """
    others = [leaf for leaf in Layout.of(cone).cones if not isinstance(leaf, SymmetricCone)]
    if others and not (isinstance(min_eigenvalue, numbers.Real) and min_eigenvalue == 0):
        raise TypeError(f"min_eigenvalue: got {min_eigenvalue!r}, expected 0, since {others[0]!r} has no eigenvalues")

    def correct(row: Assigned, update: Any) -> Array:
        leaf, param = row.cone, row.param
        if leaf is None:
            return update
        moved = param + row.step(update).astype(param.dtype)
        if not isinstance(leaf, SymmetricCone):
            return cones.project(leaf, moved).astype(param.dtype) - param
        floor = as_scalar("min_eigenvalue", min_eigenvalue, working_dtype([param]))
        floor = jnp.where(floor > 0, jnp.maximum(floor, _resolution(leaf, param, moved).astype(floor.dtype)), floor)
        e = cones.identity(leaf, param)
        shift = floor.astype(e.dtype) * e
        return (cones.project(leaf, moved.astype(e.dtype) - shift) + shift).astype(param.dtype) - param

    def init(params: PyTree) -> optax.EmptyState:
        assign(cone, params)
        return optax.EmptyState()

    def update(updates: PyTree, state: optax.OptState, params: PyTree = None) -> tuple[PyTree, optax.OptState]:
        steps = [correct(*pair) for pair in with_updates("keep_in_cone", cone, params, updates)]
        return jax.tree.unflatten(jax.tree.structure(params), steps), state

    return optax.GradientTransformation(init, update)


def _resolution(cone: SymmetricCone, param: Array, moved: Array) -> Array:
    """For each cone, the least eigenvalue that survives the rounding of a projection and of `apply_updates`."""
    if not cone.axes:
        return 2 * float(jnp.finfo(param.dtype).eps) * jax.lax.stop_gradient(jnp.abs(param))
    squares = jnp.sum(jnp.abs(param) ** 2 + jnp.abs(moved) ** 2, tuple(range(-cone.axes, 0)), keepdims=True)
    return rounding(param.shape[-1], param.dtype) * jnp.sqrt(jax.lax.stop_gradient(squares))
