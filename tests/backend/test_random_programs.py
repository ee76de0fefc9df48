"""Seeded random programs of nested loops and branches, with updates in place and carries that alias each other.

All numbers are small and whole, so every result must equal XLA's exactly.
"""

import os
import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcone.backend.native import machine
from tests.backend.harness import AVX2, PLAIN, check

SEEDS = int(os.environ.get("JAXCONE_SEEDS", 32))
SHAPES = [(1, 1), (1, 3), (2, 2), (3, 3), (4, 9), (10, 1), (9, 9), (2, 0)]


def small(x):
    """Back to a whole number between −8 and 8."""
    return x - 17 * jnp.floor((x + 8.5) / 17)


def count(x):
    """An index that depends on all of `x`, and is often out of range."""
    return small(x.sum()).astype(np.int32)


def fitted(x, like):
    return jnp.resize(x, like.shape).astype(like.dtype)


STEPS = [
    lambda a, b, c: small(a * b + c),
    lambda a, b, c: jnp.where(a > b, c, -a),
    lambda a, b, c: jnp.maximum(a, b[::-1]),
    lambda a, b, c: a,
    lambda a, b, c: a[::-1, ::-1],
    lambda a, b, c: a.T.reshape(a.shape),
    lambda a, b, c: a.ravel().reshape(a.shape),
    lambda a, b, c: jnp.roll(a, 1, 0),
    lambda a, b, c: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b, c: jnp.broadcast_to(a[-1], a.shape),
    lambda a, b, c: small(a - b.sum(0, keepdims=True) + c.max(1, keepdims=True, initial=0)),
    lambda a, b, c: small(a @ (b.T @ c)),
    lambda a, b, c: small(jnp.cumsum(a, 0)),
    lambda a, b, c: a.at[count(b)].set(c[0]),
    lambda a, b, c: a.at[0].set(a[-1]),
    lambda a, b, c: small(a.at[count(b)].add(a[count(c)] + 1)),
    lambda a, b, c: small(a.at[jnp.stack([count(b), count(c) % 2])].add(b[:1])),
    lambda a, b, c: lax.dynamic_update_slice(a, a[1:], (count(b), np.int32(0))),
    lambda a, b, c: lax.dynamic_update_slice(a, b, (count(b), count(c))),
    lambda a, b, c: small(a + b[count(c)][None]),
    lambda a, b, c: jnp.full_like(a, small(b.sum())),
    lambda a, b, c: fitted(jnp.arange(5.0), a),
]


def stale(a, b, c):
    """Views that are taken before an update and read after it."""
    row, turned = a[0], a.T.T
    a = a.at[0].set(b[-1])
    return small(a.at[-1].add(row) + turned) if a.shape[0] % 2 else a.at[-1].set(row)


STEPS += [stale, lambda a, b, c: lax.fori_loop(0, 2, lambda _, total, row=a[-1]: small(total + row[None]), a)]


def block(seed, arrays, depth):
    """A random function from a list of equal arrays to another. The same seed gives the same function."""
    rng, pool = np.random.default_rng(seed), list(arrays)

    def some(number):
        return [pool[-1 - min(int(rng.exponential(3)), len(pool) - 1)] for _ in range(number)]

    for _ in range(rng.integers(1, 7)):
        if depth and rng.random() < 0.4:
            pool += CONTROLS[rng.integers(len(CONTROLS))](int(rng.integers(2**31)), some(3), some(2), depth - 1)
        else:
            pool.append(STEPS[rng.integers(len(STEPS))](*some(3)))
    return [old if rng.random() < 0.25 else new for old, new in zip(arrays, some(len(arrays)), strict=True)]


def uneven_loop(seed, carry, outer, depth):
    """Its test would hold again after it has failed, and would never fail in a lane that ran on unmasked."""

    def step(state):
        return state[0] + 1, block(seed, state[1] + outer, depth)[:3]

    limit = count(outer[0]) % 4
    steps, carry = lax.while_loop(
        lambda state: (state[0] != limit) & (count(state[1][0]) != 1), step, (np.int32(0), carry)
    )
    return [carry[0] if seed % 2 else small(carry[0] + steps), *carry[1:]]


def even_loop(seed, carry, outer, depth):
    def step(index, state):
        return block(seed, [*state, outer[0].at[index].set(1), outer[1]], depth)[:3]

    return lax.fori_loop(0, seed % 4, step, carry)


def scan(seed, carry, outer, depth):
    def step(state, row):
        *state, out = block(seed, [*state, small(outer[0] + row[None])], depth)
        return state, out[0]

    carry, rows = lax.scan(step, carry, outer[1], reverse=bool(seed % 2))
    return [*carry, rows]


def switch(seed, operands, outer, depth):
    branches = [lambda *own, k=k: block(seed + k, [*own, outer[1]], depth)[:3] for k in range(2)]
    branches.insert(seed % 3, lambda *own: list(own))
    return lax.switch(count(outer[0]) % 4, branches[: 2 + seed % 2], *operands)


def mapped_loop(seed, carry, outer, depth):
    def one(row, limit):
        return lax.while_loop(
            lambda s: s[0] < count(limit) % 3, lambda s: (s[0] + 1, small(2 * s[1] + limit)), (0, row)
        )[1]

    return [jax.vmap(one)(carry[0], outer[0])]


CONTROLS = [uneven_loop, uneven_loop, even_loop, scan, switch, switch, mapped_loop]


def processors():
    if platform.machine() != "x86_64":
        return [None]
    return [None, PLAIN, *([AVX2] if {"+avx2", "+fma"} <= set(machine.host().features.split(",")) else [])]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_random_program(seed):
    rng = np.random.default_rng(seed)
    shape, size, dtype = SHAPES[seed % len(SHAPES)], rng.choice([1, 5, 8, 19]), [np.float64, np.float32][seed % 5 == 0]
    flags = [True, *(bool(flag) for flag in rng.random(3) < 0.5)]
    arrays = [rng.integers(-8, 9, (size,) * flag + shape).astype(dtype) for flag in flags]

    def function(*arrays):
        arrays = [*arrays]
        for stage in range(3):
            arrays = [x.astype(dtype) for x in block([seed, stage], arrays[::-1], 3)]
        return arrays

    lanes, processor = (1, [2, 4, 8, 16][seed % 4]), processors()[seed % len(processors())]
    check(function, *arrays, flags=flags, lanes=lanes, ulps=0, processor=processor)


def test_a_view_of_a_view_outlives_an_update_of_its_array():
    def swapped(x):
        first, last = x[0], x[2]
        return x.at[0].set(last).at[2].set(first)

    def factored(x):
        turned = x.T
        back, flat = turned.T, turned.ravel()
        return x.at[0].set(1.0), flat, lax.linalg.cholesky(back, symmetrize_input=False)

    x = np.random.default_rng(0).integers(-2, 3, (3, 4, 4)) + 9 * np.eye(4)
    for function in (swapped, factored, lambda x: lax.fori_loop(0, 3, lambda _, y, row=x[0]: y + row[None], x)):
        check(function, x, atol=1e-14)


def test_a_lane_that_waits_keeps_no_loop_alive():
    """The inner loop would never end for an instance that does not take the branch, or that has left the outer loop."""

    def halvings(n):
        return lax.while_loop(lambda s: s[0] != 1, lambda s: (s[0] // 2, s[1] + 1), (n, 0))[1]

    def function(n):
        total = lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 3, s[1] + halvings(s[0])), (n, 0))[1]
        return total, lax.cond(n > 0, halvings, lambda n: -1, n)

    check(function, np.arange(-4, 17), lanes=(1, 4, 8))
