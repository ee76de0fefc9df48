"""Calls outside `jit` compile with options of their own, and a fallback only when an instance needs it."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from jaxcone.core.transforms.eager import in_every_instance, is_eager, is_tiny


def test_only_plain_vmap_is_eager():
    def seen(transform, argument):
        found = []
        transform(lambda x: found.append(is_eager(x)) or jnp.sum(x))(argument)
        return found[0]

    ones, spread = jnp.ones((4, 2)), jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "i"), jax.P("i"))
    assert seen(lambda f: f, ones) and seen(lambda f: jax.vmap(jax.vmap(f)), ones)
    others = [
        jax.jit,
        jax.grad,
        jax.jacfwd,
        jax.checkpoint,
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: jax.jit(jax.vmap(f)),
    ]
    assert not any(seen(transform, ones) for transform in others)
    assert not seen(jax.vmap, jax.device_put(ones, spread)) and not seen(lambda f: f, jnp.ones(2**20))
    assert jax.vmap(lambda flag: in_every_instance(flag))(jnp.array([True, False])).tolist() == [False, False]


def test_a_call_is_tiny_by_its_whole_batch():
    assert jax.vmap(is_tiny)(jnp.ones((2, 100))).all() and not jax.vmap(is_tiny)(jnp.ones((100, 100))).any()


def test_the_fallback_is_traced_when_an_instance_needs_it(monkeypatch):
    """Minimise ½·curvature·x² + x over x ≥ −2. With no curvature the active set cannot start."""
    calls, init = [], jc.methods.InteriorPoint.init
    monkeypatch.setattr(jc.methods.InteriorPoint, "init", lambda *own: calls.append(1) or init(*own))
    solve = jax.vmap(
        lambda curvature: jc.solve(jc.Program([1.0], [[-1.0]], [2.0], jc.Nonnegative(), curvature[None, None]))
    )
    np.testing.assert_allclose(solve(jnp.array([1.0, 4.0])).x, [[-1], [-0.25]])
    assert not calls
    result = solve(jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(result.x, [[-1], [-2]], atol=1e-8)
    assert calls and result.ok.all()
