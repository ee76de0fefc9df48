"""Reports of progress from inside a traced loop, which reach the host by callbacks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.display import bar
from jaxcone.backend.loops import only_if
from jaxcone.backend.progress import show_line

_FIGURES = 4


def report_step(name: str, steps: Array, ended: Array, observe: Callable[[], dict[str, Array]]) -> None:
    """Report a step of the method called `name`: each of the first 64, then 32 in every doubling, and the last.

    A callback takes longer than a hundred steps of a cheap method, hence the thinning.
    """
    stride = 1 << jnp.maximum(26 - lax.clz(steps), 0)

    def send(_: None) -> None:
        scalars = [(key, value) for key, value in observe().items() if jnp.ndim(value) == 0][:_FIGURES]
        show = functools.partial(_show_step, name.lstrip("_"), [key for key, _ in scalars])
        once(show)(steps, ended, *(value for _, value in scalars))

    only_if(ended | (steps % stride == 0), send, None)


def report_instance(index: Array, total: int) -> None:
    """Report, a hundred times in all, that the instances up to `index` are done."""
    done = index + 1
    due = (done % -(-total // 100) == 0) | (done == total)
    lax.cond(due, lambda: jax.debug.callback(lambda done: show_line(bar(int(done), total)), done), lambda: None)


def once(show: Callable[..., None]) -> Callable[..., None]:
    """A callback that takes a whole batch. JAX's own rule for `vmap` makes a copy of it for every instance."""
    call = jax.custom_batching.custom_vmap(lambda *values: jax.debug.callback(show, *values))

    @call.def_vmap
    def rule(size: int, batched: list[bool], *values: Array) -> tuple[None, None]:
        whole = [v if flag else lax.broadcast(v, (size,)) for v, flag in zip(values, batched, strict=True)]
        return call(*whole), None

    return call


def _show_step(name: str, keys: list[str], steps: Any, ended: Any, *values: Any) -> None:
    steps, ended = np.asarray(steps), np.asarray(ended)
    if steps.ndim:
        show_line(f"{bar(int(ended.sum()), ended.size)}  {name} step {steps.max(initial=0):,}")
    else:
        figures = "".join(f"  {key} {float(value):.3g}" for key, value in zip(keys, values, strict=True))
        show_line(f"{name} step {int(steps):,}{figures}")
