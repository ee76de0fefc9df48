"""Pick high scores without sorting them."""

import jax.numpy as jnp
from jax import Array, lax


def first_true(flags: Array) -> Array:
    """The index of the first True along the first axis, or of the last entry. XLA's `argmax` is far slower."""
    return jnp.min(jnp.where(flags, lax.broadcasted_iota(jnp.int32, flags.shape, 0), len(flags) - 1), 0)


def row_of(array: Array, index: Array) -> Array:
    """`array[index]`. On sharded rows a plain index would first collect the whole array on every device."""
    return array[jnp.stack([index, jnp.zeros_like(index)])][0]


def leaders(scores: Array, count: int) -> Array:
    """The index of the highest score in each of `count` interleaved buckets, so the highest of all is among them.

    It is two reductions. A sort of a million scores costs more than the pass that computed them, and would gather
    sharded rows. Interleaving spreads neighbouring rows, which tend to score alike, over different buckets.
    """
    depth = -(-scores.size // count)
    padded = jnp.pad(scores, (0, depth * count - scores.size), constant_values=-jnp.inf)
    table = padded.reshape(depth, count)
    layer = first_true(table == jnp.max(table, 0, keepdims=True))
    return jnp.minimum(layer * count + jnp.arange(count, dtype=jnp.int32), scores.size - 1)


def highest(scores: Array, count: int) -> Array:
    """The indices of nearly all the `count` highest scores, picked from the `leaders` of many more buckets."""
    pool = leaders(scores, min(32 * count, scores.size))
    # A CPU selects in single precision, and sorts in double.
    return pool[lax.top_k((scores[pool] - jnp.max(scores)).astype(jnp.float32), count)[1]]
