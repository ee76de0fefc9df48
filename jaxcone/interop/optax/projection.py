"""Keep an optimiser's parameters in a cone by projection."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcone import cones
from jaxcone.cones.interface import Cone
from jaxcone.cones.structure import Layout, is_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.host.inputs import as_array, as_scalar, expect_shape, working_dtype
from jaxcone.core.pytrees import PyTree


def keep_in_cone(cone: PyTree, *, min_eigenvalue: Any = 0.0) -> optax.GradientTransformation:
    """Change each update so that it leads to `project(cone, params + updates)`. Put it last in an `optax.chain`.

    Args:
        cone: A pytree of cones that is a prefix of the parameters. A cone applies to every array below it, and `None`
            leaves those below it free.
        min_eigenvalue: Keep every eigenvalue at least this large, so that `log` or a Cholesky factor exists.
    """
    others = [leaf for leaf in Layout.of(cone).cones if not isinstance(leaf, SymmetricCone)]
    if others and not (isinstance(min_eigenvalue, numbers.Real) and min_eigenvalue == 0):
        raise TypeError(f"min_eigenvalue: got {min_eigenvalue!r}, expected 0, since {others[0]!r} has no eigenvalues")
    structure: Any
    found, structure = jax.tree_util.tree_flatten_with_path(cone, is_leaf=lambda node: node is None or is_cone(node))

    def cones_by_array(params: PyTree) -> list[tuple[str, Cone | None]]:
        """The path and the cone of each array of `params`, checked."""
        try:
            subtrees = structure.flatten_up_to(params)
        except (ValueError, TypeError):
            got = jax.tree.structure(params)
            raise ValueError(f"params: got the structure {got}, expected that of the cone, {structure}") from None
        rows = []
        for (prefix, leaf), subtree in zip(found, subtrees, strict=True):
            for rest, array in jax.tree.leaves_with_path(subtree):
                path = jax.tree_util.keystr((*prefix, *rest))
                if leaf is not None:
                    Layout.of(leaf).arrays("params" + path, array, working_dtype([array]))
                rows.append((path, leaf))
        return rows

    def correct(path: str, leaf: Cone, param: Any, step: Any) -> Array:
        param, step = jnp.asarray(param), as_array("updates" + path, step, allow_complex=leaf.allows_complex)
        expect_shape("updates" + path, step, param.shape, "that of the parameter")
        if not isinstance(leaf, SymmetricCone):
            return cones.project(leaf, param + step.astype(param.dtype)).astype(param.dtype) - param
        floor = as_scalar("min_eigenvalue", min_eigenvalue, working_dtype([param]))
        target = cones.spectral_map(leaf, param + step.astype(param.dtype), lambda values: jnp.maximum(values, floor))
        return target.astype(param.dtype) - param

    def init(params: PyTree) -> optax.EmptyState:
        cones_by_array(params)
        return optax.EmptyState()

    def update(updates: PyTree, state: optax.OptState, params: PyTree = None) -> tuple[PyTree, optax.OptState]:
        if params is None:
            raise ValueError("params: keep_in_cone needs them; call update(updates, state, params)")
        layout: Any
        arrays, layout = jax.tree.flatten(params)
        if jax.tree.structure(updates) != layout:
            got = jax.tree.structure(updates)
            raise ValueError(f"updates: got the structure {got}, expected that of params, {layout}")
        rows = zip(cones_by_array(params), arrays, jax.tree.leaves(updates), strict=True)
        steps = [step if leaf is None else correct(path, leaf, param, step) for (path, leaf), param, step in rows]
        return jax.tree.unflatten(layout, steps), state

    return optax.GradientTransformation(init, update)
