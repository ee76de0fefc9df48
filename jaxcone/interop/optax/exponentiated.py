"""Symmetric-cone multiplicative weights as an optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcone import cones
from jaxcone.cones.structure import Layout
from jaxcone.core.host.inputs import working_dtype
from jaxcone.core.pytrees import PyTree
from jaxcone.methods.multiplicative_weights.learner import learn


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
        cone: a cone or a pytree of cones, in the structure of the parameters.
        learning_rate: a number, or a schedule.
    """
    layout = Layout.symmetric(cone)

    def init(params: PyTree) -> MultiplicativeWeightsState:
        dtype = working_dtype([params])
        element = layout.join(layout.arrays("params", params, dtype))
        # An eigenvalue of 0 has no logarithm, and its weight could never grow.
        logits = cones.spectral_map(cone, element, lambda values: jnp.log(jnp.maximum(values, jnp.finfo(dtype).tiny)))
        return MultiplicativeWeightsState(jnp.zeros((), jnp.int32), logits)

    def update(updates: PyTree, state: MultiplicativeWeightsState, params: PyTree = None) -> tuple[PyTree, PyTree]:
        if params is None:
            raise ValueError("params: multiplicative_weights needs them; call update(updates, state, params)")
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        losses = layout.join(layout.arrays("updates", updates, working_dtype([state.logits])))
        logits, weights = learn(cone, state.logits, losses, rate)
        steps = jax.tree.map(lambda new, old: new.astype(old.dtype) - old, weights, jax.tree.map(jnp.asarray, params))
        return steps, MultiplicativeWeightsState(optax.safe_increment(state.count), logits)

    return optax.GradientTransformation(init, update)
