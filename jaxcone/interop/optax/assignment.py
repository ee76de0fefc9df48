"""Which cone holds each array of an optimiser's parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import Cone
from jaxcone.cones.structure import as_leaf, is_cone
from jaxcone.core.inputs import as_array, expect_shape, working_dtype
from jaxcone.core.pytrees import PyTree


class Assigned(NamedTuple):
    """One array of the parameters, with its cone or None."""

    path: str
    cone: Cone | None
    param: Array

    def step(self, update: Any) -> Array:
        """Its update, checked."""
        step = as_array("updates" + self.path, update, allow_complex=self.cone is None or self.cone.allows_complex)
        expect_shape("updates" + self.path, step, self.param.shape, "that of the parameter")
        return step


def assign(cone: PyTree, params: PyTree) -> list[Assigned]:
    """The arrays of `params`, checked against a prefix of cones and Nones. optax also passes trees without arrays."""
    if not jax.tree.leaves(params):
        return []
    structure: Any
    found, structure = jax.tree_util.tree_flatten_with_path(cone, is_leaf=lambda node: node is None or is_cone(node))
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
                as_leaf("params" + path, leaf, array, working_dtype([array]))
            rows.append(Assigned(path, leaf, jnp.asarray(array)))
    return rows


def with_updates(name: str, cone: PyTree, params: PyTree, updates: PyTree) -> list[tuple[Assigned, Any]]:
    """Each array of `params` with its update, for the transformation `name`."""
    if params is None:
        raise ValueError(f"params: {name} needs them; call update(updates, state, params)")
    got, expected = jax.tree.structure(updates), jax.tree.structure(params)
    if got != expected:  # type: ignore[operator]
        raise ValueError(f"updates: got the structure {got}, expected that of params, {expected}")
    return list(zip(assign(cone, params), jax.tree.leaves(updates), strict=True))
