"""Both transformations behave as optax's own do."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcone as jc
from jaxcone.interop.optax import keep_in_cone, multiplicative_weights


@pytest.mark.parametrize(
    ("cone", "inside"),
    [
        (jc.Nonnegative(), lambda p: p > 0),
        (jc.SecondOrder(), lambda p: p[:, 0] > jnp.linalg.norm(p[:, 1:], axis=1)),
        (jc.PSD(), lambda p: jnp.isfinite(jnp.linalg.cholesky(p))),
    ],
)
def test_a_tiny_floor_survives_apply_updates_in_float32(cone, inside):
    transform = keep_in_cone(cone, min_eigenvalue=1e-8)

    def step(params, push):
        params = optax.apply_updates(params, transform.update(push, (), params)[0])
        return params, inside(params)

    pushes = np.random.default_rng(0).normal(size=(100, 5, 5)).astype(np.float32)
    for size in (1e-3, 1, 1e3):
        assert np.all(jax.lax.scan(step, size * np.eye(5, dtype=np.float32), size * pushes)[1])


@pytest.mark.parametrize(
    "optimizer",
    [
        multiplicative_weights({"p": jc.Nonnegative(), "w": None}, 0.5),
        optax.partition(
            {"simplex": multiplicative_weights(jc.Nonnegative(), 0.5), "free": optax.sgd(0.5)},
            {"p": "simplex", "w": "free"},
        ),
    ],
)
def test_multiplicative_weights_leaves_other_parameters_free(optimizer):
    params, gradient = {"p": jnp.full(2, 0.5), "w": [jnp.ones(3)]}, {"p": jnp.array([2.0, 0]), "w": [jnp.full(3, 6.0)]}
    new = optax.apply_updates(params, jax.jit(optimizer.update)(gradient, optimizer.init(params), params)[0])
    np.testing.assert_allclose(new["p"], jax.nn.softmax(-0.5 * gradient["p"]))
    np.testing.assert_allclose(new["w"][0], -2)


def test_tree_map_params_finds_the_state_that_is_shaped_like_the_parameters():
    cone, params = {"p": jc.Nonnegative(), "w": None}, {"p": jnp.full(2, 0.5), "w": jnp.ones(3)}
    optimizer = optax.chain(optax.trace(0.9), multiplicative_weights(cone, 0.5), keep_in_cone(cone))
    trace, weights, _ = optax.tree_map_params(optimizer, len, optimizer.init(params))
    assert trace.trace == weights.logits == {"p": 2, "w": 3} and weights.count == 0


@pytest.mark.parametrize(("cone", "inside"), [(jc.Exponential(), [0.0, 1, 2]), (jc.Power(0.5), [2.0, 2, 1])])
def test_hyperparameters_can_be_injected_for_a_cone_with_no_eigenvalues(cone, inside):
    optimizer, params, step = optax.inject_hyperparams(keep_in_cone)(cone), np.zeros(3), np.array(inside)
    np.testing.assert_allclose(jax.jit(optimizer.update)(step, optimizer.init(params), params)[0], step, atol=1e-12)
    with pytest.raises(TypeError, match="no eigenvalues"):
        optax.inject_hyperparams(keep_in_cone)(cone, min_eigenvalue=0.1).init(params)
