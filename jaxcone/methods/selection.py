"""Pick high scores without sorting them."""

import jax.numpy as jnp
from jax import Array


def leaders(scores: Array, count: int) -> Array:
    """The index of the highest score in each of `count` interleaved buckets, so the highest of all is among them.

    It is one reduction. A sort of a million scores costs more than the pass that computed them, and would gather
    sharded rows. Interleaving spreads neighbouring rows, which tend to score alike, over different buckets.
    """
    depth = -(-scores.size // count)
    padded = jnp.pad(scores, (0, depth * count - scores.size), constant_values=-jnp.inf)
    layer = jnp.argmax(padded.reshape(depth, count), 0).astype(jnp.int32)
    return jnp.minimum(layer * count + jnp.arange(count, dtype=jnp.int32), scores.size - 1)
