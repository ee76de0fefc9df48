"""Projected gradient steps through optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxcone as jc
from jaxcone.interop.optax import keep_in_cone
from tests.cones import reference


def test_descent_stays_inside_and_finds_the_nearest_point():
    rng = np.random.default_rng(0)
    cone = {"cov": jc.PSD(), "equal": jc.Zero(), "lin": jc.Nonnegative(), "soc": jc.SecondOrder()}
    target = {name: rng.normal(size=(4, 4)) for name in [*cone, "free"]}
    optimizer = optax.chain(optax.sgd(0.3, momentum=0.5), keep_in_cone(cone | {"free": None}))

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(jnp.subtract, params, target), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    start = {name: rng.normal(size=(4, 4)) for name in target}
    (params, _), path = lax.scan(step, (start, optimizer.init(start)), length=100)
    nearest = reference.map_spectrum(cone, target, reference.SPECTRAL["project"]) | {"free": target["free"]}
    for name in target:
        np.testing.assert_allclose(params[name], nearest[name], atol=1e-9)
    assert np.min(path["lin"]) >= 0 and not np.any(path["equal"])
    assert min(reference.decompose(cone[name], np.asarray(path[name]))[0].min() for name in ("cov", "soc")) > -1e-14


def test_one_cone_for_a_subtree_of_mixed_precisions_with_a_floor():
    params = {"a": jnp.ones(2, jnp.bfloat16), "b": [jnp.ones(2, jnp.float32), jnp.ones(2)]}
    transform = keep_in_cone(jc.Nonnegative(), min_eigenvalue=0.25)
    steps = jax.tree.map(lambda p: jnp.array([-3, 1], p.dtype), params)
    with jax.numpy_dtype_promotion("strict"):
        updates, _ = jax.jit(transform.update)(steps, transform.init(params), params)
    for update, param in zip(jax.tree.leaves(updates), jax.tree.leaves(params), strict=True):
        assert update.dtype == param.dtype and update.tolist() == [-0.75, 1]


def test_mistakes_name_the_argument():
    transform, params = keep_in_cone({"w": jc.PSD()}), {"w": np.eye(2)}
    with pytest.raises(TypeError, match="not an instance"):
        keep_in_cone(jc.PSD)
    with pytest.raises(ValueError, match="params: got the structure"):
        transform.init({"v": np.eye(2)})
    with pytest.raises(ValueError, match=r"params\['w'\]\[1\]: got shape \(2,\)"):
        transform.init({"w": [np.eye(2), np.ones(2)]})
    with pytest.raises(ValueError, match="needs them"):
        transform.update(params, transform.init(params))
    with pytest.raises(ValueError, match=r"updates\['w'\]: got shape"):
        transform.update({"w": np.ones(2)}, transform.init(params), params)
