import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm

import jaxcone as jc
from jaxcone import cones, primal_dual
from jaxcone.interop.optax import multiplicative_weights
from tests.cones.reference import as_in_a_solve

ROUNDS = 400
CONES = {
    "orthant": (jc.Nonnegative(), np.zeros(7)),
    "second order": (jc.SecondOrder(), np.zeros((2, 4))),
    "psd": (jc.PSD(), np.zeros((4, 4))),
    "product": (
        {"l": jc.Nonnegative(), "q": jc.SecondOrder(), "h": jc.PSD()},
        {"l": np.zeros(3), "q": np.zeros(3), "h": np.zeros((3, 3), complex)},
    ),
}


@pytest.mark.parametrize("name", CONES)
def test_the_regret_bound_of_theorem_1(name):
    cone, zero = CONES[name]
    rng, rank = np.random.default_rng(0), cones.rank(cone, zero)

    def noise(leaf):
        draws = rng.normal(size=(2, ROUNDS, *leaf.shape)) + rng.normal(size=(2, 1, *leaf.shape))
        return draws[0] + 1j * draws[1] if np.iscomplexobj(leaf) else draws[0]

    def regret(rate, spite):
        def play(carry, draw):
            logits, weights = carry
            # With spite, the loss is highest wherever the learner has put more than its even share.
            aim = jax.tree.map(lambda d, p, e: d + spite * (rank * p - e), draw, weights, cones.identity(cone, zero))
            loss = cones.spectral_map(cone, aim, jnp.tanh)
            return primal_dual.learn(cone, logits, loss, rate), (loss, cones.inner(cone, loss, weights))

        _, (losses, costs) = jax.lax.scan(play, (zero, cones.softmax(cone, zero)), draws)
        return costs.sum() - cones.min_eigenvalue(cone, jax.tree.map(lambda leaf: leaf.sum(0), losses))

    draws = jax.tree.map(noise, zero)
    best = np.sqrt(np.log(rank) / ROUNDS)
    rates, spites = np.array([best, best, 1, 1, 0.01, 1e-9]), np.array([0, 100, 0, 100, 0, 0.0])
    regrets = np.asarray(as_in_a_solve(jax.vmap(regret))(rates, spites))
    assert np.all(regrets <= rates * ROUNDS + np.log(rank) / rates)
    np.testing.assert_allclose(primal_dual.regret_bound(rank, ROUNDS, best), 2 * np.sqrt(ROUNDS * np.log(rank)))
    # The bound has teeth: a player who does not learn breaks it.
    assert regrets[-1] > 2 * np.sqrt(ROUNDS * np.log(rank))


def test_large_cumulative_losses_lose_nothing_in_float32():
    loss = np.float32([1000, 1000.125, 1e6])

    def play(logits, _):
        return primal_dual.learn(jc.Nonnegative(), logits, loss, 2.0**-10)

    _, weights = jax.lax.scan(play, np.zeros(3, np.float32), length=8192)
    assert weights.dtype == np.float32
    np.testing.assert_allclose(weights[-1], np.array([np.e, 1, 0]) / (np.e + 1), rtol=1e-5)


def test_the_optax_transformation_is_the_matrix_exponential():
    cone, rng = {"p": jc.Nonnegative(), "X": jc.PSD()}, np.random.default_rng(0)
    params = {"p": np.full(2, 0.2), "X": 0.2 * np.eye(3)}
    optimizer = optax.chain(optax.scale(2.0), multiplicative_weights(cone, lambda count: 0.5 / (count + 1)))
    state, update, total = jax.jit(optimizer.init)(params), jax.jit(optimizer.update), {"p": 0, "X": 0}
    for step in range(1, 5):
        gradient = {"p": rng.normal(size=2), "X": rng.normal(size=(3, 3))}
        updates, state = update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        total = {key: total[key] + gradient[key] / step for key in total}
    p, X = np.exp(-total["p"]), expm(-(total["X"] + total["X"].T) / 2)
    np.testing.assert_allclose(params["p"], p / (p.sum() + np.trace(X)), rtol=1e-10)
    np.testing.assert_allclose(params["X"], X / (p.sum() + np.trace(X)), atol=1e-12)
    with pytest.raises(ValueError, match="params: multiplicative_weights needs them"):
        optimizer.update(gradient, state)


def test_a_weight_that_underflowed_comes_back():
    optimizer, params = multiplicative_weights(jc.Nonnegative(), 1.0), jnp.float32([0.25, 0.75])
    state = optimizer.init(params)
    for gradient, expected in (([1024, 0], [0, 1]), ([-1024, 0], [0.25, 0.75])):
        updates, state = optimizer.update(jnp.float32(gradient), state, params)
        params = optax.apply_updates(params, updates)
        np.testing.assert_allclose(params, expected, atol=1e-4)
