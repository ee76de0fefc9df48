"""The training loop that both experiments share."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

BATCH = 32


def fit(loss: Callable[..., Any], params: Any, data: Any, *, steps: int, rate: float, seed: int) -> tuple[Any, int]:
    """Adam with a cosine schedule on random batches. Returns the parameters and the number of solves that failed.

    `loss(params, progress, *example)` gives one example's loss and whether its solve was `SOLVED`. `progress` runs
    from 0 to 1.
    """
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(rate, steps)))

    def mean_loss(params: Any, progress: float, batch: Any) -> tuple[jax.Array, jax.Array]:
        losses, ok = jax.vmap(lambda example: loss(params, progress, *example))(batch)
        return losses.mean(), (~ok).sum()

    @jax.jit
    def step(params: Any, state: Any, progress: float, batch: Any) -> tuple[Any, ...]:
        (value, failed), gradient = jax.value_and_grad(mean_loss, has_aux=True)(params, progress, batch)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, value, failed

    rng, state, failures = np.random.default_rng(seed), optimizer.init(params), 0
    for index in range(steps):
        chosen = rng.integers(len(data[0]), size=BATCH)
        params, state, value, failed = step(params, state, index / steps, [column[chosen] for column in data])
        failures += int(failed)
        if (index + 1) % max(steps // 5, 1) == 0:
            print(f"step {index + 1} of {steps}: loss {value:.4g}", file=sys.stderr, flush=True)
    return params, failures
