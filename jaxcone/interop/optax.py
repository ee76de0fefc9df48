"""Gradient transformations for optax that respect a cone."""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcone import cones
from jaxcone.cones.interface import Cone
from jaxcone.cones.structure import Layout, as_leaf, is_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.inputs import as_array, as_scalar, expect_shape, with_precision, working_dtype
from jaxcone.core.numerics import rounding
from jaxcone.core.pytrees import PyTree
from jaxcone.multiplicative_weights.learner import learn

__all__ = ["keep_in_cone", "multiplicative_weights"]


class _Assigned(NamedTuple):
    """One array of the parameters, with its cone or None."""

    path: str
    cone: Cone | None
    param: Array

    def step(self, update: Any) -> Array:
        """The update of this array, checked."""
        step = as_array("updates" + self.path, update, allow_complex=self.cone is None or self.cone.allows_complex)
        expect_shape("updates" + self.path, step, self.param.shape, "that of the parameter")
        return step


def _assign(cone: PyTree, params: PyTree) -> list[_Assigned]:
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
            rows.append(_Assigned(path, leaf, jnp.asarray(array)))
    return rows


def _with_updates(name: str, cone: PyTree, params: PyTree, updates: PyTree) -> list[tuple[_Assigned, Any]]:
    """Each array of `params` with its update. `name` is the transformation's, for a message."""
    if params is None:
        raise ValueError(f"params: {name} needs them; call update(updates, state, params)")
    got, expected = jax.tree.structure(updates), jax.tree.structure(params)
    if got != expected:  # type: ignore[operator]
        raise ValueError(f"updates: got the structure {got}, expected that of params, {expected}")
    return list(zip(_assign(cone, params), jax.tree.leaves(updates), strict=True))


def keep_in_cone(cone: PyTree, *, min_eigenvalue: Any = 0.0) -> optax.GradientTransformation:
    """Change each update so that it leads to `project(cone, params + updates)`. Put it last in an `optax.chain`.

    Args:
        cone: A pytree of cones that is a prefix of the parameters. A cone applies to every array below it, and `None`
            leaves those below it free.
        min_eigenvalue: Keep every eigenvalue at least this large, so that `log` or a Cholesky factor exists. A
            positive one that adding the update would round away is raised to a few roundings of the parameter.
            Exponential and power cones have no eigenvalues: they refuse any number but 0, and ignore a traced one.
    """
    others = [leaf for leaf in Layout.of(cone).cones if not isinstance(leaf, SymmetricCone)]
    if others and not isinstance(min_eigenvalue, jax.core.Tracer) and np.any(np.asarray(min_eigenvalue) != 0):
        raise TypeError(f"min_eigenvalue: got {min_eigenvalue!r}, expected 0, since {others[0]!r} has no eigenvalues")

    def correct(row: _Assigned, update: Any) -> Array:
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
        _assign(cone, params)
        return optax.EmptyState()

    def update(updates: PyTree, state: optax.OptState, params: PyTree = None) -> tuple[PyTree, optax.OptState]:
        steps = [correct(*pair) for pair in _with_updates("keep_in_cone", cone, params, updates)]
        return jax.tree.unflatten(jax.tree.structure(params), steps), state

    return optax.GradientTransformation(init, update)


def _resolution(cone: SymmetricCone, param: Array, moved: Array) -> Array:
    """For each cone, the least eigenvalue that survives the rounding of a projection and of `apply_updates`."""
    if not cone.axes:
        return 2 * float(jnp.finfo(param.dtype).eps) * jax.lax.stop_gradient(jnp.abs(param))
    squares = jnp.sum(jnp.abs(param) ** 2 + jnp.abs(moved) ** 2, tuple(range(-cone.axes, 0)), keepdims=True)
    return rounding(param.shape[-1], param.dtype) * jnp.sqrt(jax.lax.stop_gradient(squares))


class MultiplicativeWeightsState(NamedTuple):
    """The number of updates, and the logarithm of the parameters, which holds weights that have underflowed."""

    count: Array  # type: ignore[assignment]  # optax looks for this name.
    logits: PyTree


def multiplicative_weights(cone: PyTree, learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Move the parameters to `exp(log(first parameters) − Σ learning_rate · gradient)`, over its trace.

    They stay in the cone, with trace 1 over the whole product: a probability vector on `Nonnegative`, a density
    matrix on `PSD`. From `identity / rank` this is the learner of Theorem 1 in Zheng, Varvitsiotis, Tan and Lin.
    It takes gradients and applies the learning rate itself, so put it last in an `optax.chain`. As everywhere in
    optax, conjugate what `jax.grad` returns for complex parameters.

    Args:
        cone: a pytree of cones that is a prefix of the parameters. A cone applies to every array below it. Those below
            a `None` are free, and take plain gradient steps.
        learning_rate: a number, or a schedule.
    """
    Layout.symmetric(cone)

    def init(params: PyTree) -> MultiplicativeWeightsState:
        rows = _assign(cone, params)
        dtype = working_dtype([row.param for row in rows if row.cone is not None])
        logits = jax.tree.unflatten(jax.tree.structure(params), [_logarithm(row, dtype) for row in rows])
        return MultiplicativeWeightsState(jnp.zeros((), jnp.int32), logits)

    def update(updates: PyTree, state: MultiplicativeWeightsState, params: PyTree = None) -> tuple[PyTree, PyTree]:
        pairs, logits = _with_updates("multiplicative_weights", cone, params, updates), jax.tree.leaves(state.logits)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        steps = [
            -jnp.asarray(rate, row.param.dtype) * row.step(gradient).astype(row.param.dtype) for row, gradient in pairs
        ]
        if held := {k: row.cone for k, (row, _) in enumerate(pairs) if row.cone is not None}:
            losses = {k: with_precision(pairs[k][0].step(pairs[k][1]), working_dtype([logits[k]])) for k in held}
            new, weights = learn(held, {k: logits[k] for k in held}, losses, rate)
            for k in held:
                logits[k], steps[k] = new[k], weights[k].astype(pairs[k][0].param.dtype) - pairs[k][0].param
        join = jax.tree.structure(params).unflatten  # type: ignore[attr-defined]
        return join(steps), MultiplicativeWeightsState(optax.safe_increment(state.count), join(logits))

    return optax.GradientTransformation(init, update)


def _logarithm(row: _Assigned, dtype: Any) -> Array:
    if row.cone is None:
        return jnp.zeros_like(row.param)
    # An eigenvalue of 0 has no logarithm, and its weight could never grow.
    tiny = jnp.finfo(dtype).tiny
    return cones.spectral_map(row.cone, with_precision(row.param, dtype), lambda v: jnp.log(jnp.maximum(v, tiny)))


# Released pickles name this module. `_stored` cannot hold the row, since optax loads only on first use.
MultiplicativeWeightsState.__module__ = f"{__name__}.exponentiated"
sys.modules[MultiplicativeWeightsState.__module__] = sys.modules[__name__]
