"""Symmetric-cone multiplicative weights as an optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcone import cones
from jaxcone.cones.structure import Layout
from jaxcone.core.inputs import with_precision, working_dtype
from jaxcone.core.pytrees import PyTree
from jaxcone.interop.optax.assignment import Assigned, assign, with_updates
from jaxcone.multiplicative_weights.learner import learn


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
        rows = assign(cone, params)
        dtype = working_dtype([row.param for row in rows if row.cone is not None])
        logits = jax.tree.unflatten(jax.tree.structure(params), [_logarithm(row, dtype) for row in rows])
        return MultiplicativeWeightsState(jnp.zeros((), jnp.int32), logits)

    def update(updates: PyTree, state: MultiplicativeWeightsState, params: PyTree = None) -> tuple[PyTree, PyTree]:
        pairs, logits = with_updates("multiplicative_weights", cone, params, updates), jax.tree.leaves(state.logits)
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


def _logarithm(row: Assigned, dtype: Any) -> Array:
    if row.cone is None:
        return jnp.zeros_like(row.param)
    # An eigenvalue of 0 has no logarithm, and its weight could never grow.
    tiny = jnp.finfo(dtype).tiny
    return cones.spectral_map(row.cone, with_precision(row.param, dtype), lambda v: jnp.log(jnp.maximum(v, tiny)))
