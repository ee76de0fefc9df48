"""Instances in the last axis give what `vmap` gives, whichever of the arguments differ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcone as jc
from jaxcone.core.compiler import largest, reduce_together, stored
from jaxcone.core.transforms.batching import per_instance
from jaxcone.core.transforms.instance_loop import Lanes, in_turn
from jaxcone.core.transforms.lanes import one_at_a_time
from jaxcone.core.transforms.loops import either

ORDER = np.random.default_rng(0).permutation(40)


def uneven_loop(u, v):
    return lax.while_loop(lambda c: c[0].sum() > 1, lambda c: (c[0] / 3, c[1] + v), (jnp.exp(3 * u), v))


def small_algebra(u, v):
    F, sides = u.reshape(5, 8), v.reshape(5, 8)
    L = jnp.linalg.cholesky(F @ F.T + jnp.eye(5))
    ways = [(matrix, lower, flag) for matrix, lower in ((L, True), (L.T, False)) for flag in (False, True)]
    solves = [lax.linalg.triangular_solve(a, sides, left_side=True, lower=b, transpose_a=c) for a, b, c in ways]
    return solves, F.T @ sides, jnp.isnan(jnp.linalg.cholesky(F @ F.T - 2 * jnp.eye(5))[-1, -1])


FUNCTIONS = {
    "reductions": lambda u, v: (u @ v, largest(u * v), jnp.sum(u.reshape(5, 8), 1), jnp.any(u > 2), jnp.min(u)),
    "together": lambda u, v: reduce_together([u, v], [u * v]),
    "shapes": lambda u, v: (stored(u)[ORDER] + v[::-1], jnp.pad(u[3:30:2], 2), jnp.stack([u, v]).T, jnp.append(v, u)),
    "own indices": lambda u, v: (v[jnp.argmax(u)], v.at[jnp.argmin(u)].set(0), jnp.sort(u), jnp.cumsum(u)),
    "library": lambda u, v: jnp.linalg.solve(jnp.outer(u, u) + jnp.eye(40), v),
    "small algebra": small_algebra,
    "large product": lambda u, v: (jnp.outer(u, u) @ v, v @ jnp.outer(u, u + 1)),
    "own row": lambda u, v: lax.dynamic_index_in_dim(v.reshape(5, 4, 2), jnp.argmax(u[:5])),
    "in turn": lambda u, v: one_at_a_time(uneven_loop, u, v),
    "uneven loop": uneven_loop,
    "nested vmap": lambda u, v: jax.vmap(uneven_loop)(u.reshape(4, 10), v.reshape(4, 10)),
    "branches": lambda u, v: [either(flag > 0, lambda: u * v, lambda: v) for flag in (u[0], v[0], u[0] - 9)],
}


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_agree_with_vmap(name, axes):
    function, data = FUNCTIONS[name], np.random.default_rng(1).normal(size=(2, 19, 40))
    data = [own if axis == 0 else own[0] for own, axis in zip(data, axes, strict=True)]
    with jc.backend("xla"):
        found = jax.jit(jax.vmap(lambda u, v: per_instance(function, u, v, lanes=Lanes(8, last=True)), axes))(*data)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(jax.jit(jax.vmap(function, axes))(*data)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-11)


@pytest.mark.parametrize("lanes", [Lanes(), Lanes(8, last=True)])
def test_work_on_shared_data_leaves_the_loop(lanes):
    def function(shared, own):
        return [jnp.sort(shared) * own]

    def sorts_outside(axes, *data):
        levels = (tuple(axis == 0 for axis in axes),)
        traced = jax.make_jaxpr(in_turn(function, levels, lanes))(*data)
        return any("sort" in str(equation) for equation in traced.eqns if equation.primitive.name != "scan")

    data = np.ones((19, 40))
    assert sorts_outside((None, 0), data[0], data) and not sorts_outside((0, 0), data, data)
