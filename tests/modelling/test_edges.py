"""Models with zeros in their data or their solution, and with an objective whose terms cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy import special

import jaxcone as jc


def test_a_divergence_from_counts_of_zero():
    """At the likeliest sources of Poisson counts, a projected gradient step does not move."""
    rng = np.random.default_rng(0)
    blur = rng.random((24, 6))
    counts = rng.poisson(rng.random((16, 6)) @ blur.T).astype(float)

    def fit(count):
        return jc.minimize(
            lambda x: special.kl_div(count, blur @ x + 0.01).sum(), lambda x: jc.at_least(x, 0), like=blur[0]
        )

    results = jax.device_get(jax.jit(jax.vmap(fit))(counts))
    rates = results.x @ blur.T + 0.01
    assert results.ok.all()
    np.testing.assert_allclose(np.minimum(results.x, (1 - counts / rates) @ blur), 0, atol=1e-8)
    np.testing.assert_allclose(results.value, scipy.special.kl_div(counts, rates).sum(1), rtol=1e-9)


def test_an_infinite_slope_at_the_solution_spoils_no_derivative():
    """The limit on the entropy is slack and the roots have no weight, so the answer is the target's positive part."""

    def answer(target, weights):
        result = jc.minimize(
            lambda x: ((x - target) ** 2).sum() / 2 - weights @ jnp.sqrt(x),
            lambda x: (jc.at_least(x, 0), jc.at_least(special.entr(x).sum(), -1)),
            like=target,
        )
        return jnp.append(result.x, result.s[1])

    by_target, by_weight = jax.jit(jax.jacrev(answer, (0, 1)))(np.array([0.25, -1, 1]), np.zeros(3))
    moves = np.vstack([np.diag([1, 0, 1]), [np.log(4) - 1, 0, -1]])
    np.testing.assert_allclose(by_target, moves, atol=1e-6)
    np.testing.assert_allclose(by_weight, moves @ np.diag([1, 0, 0.5]), atol=1e-6)


def test_the_value_of_a_close_fit_keeps_its_digits():
    data = np.float32(1000 + np.random.default_rng(0).normal(size=20))

    def value(data):
        return jc.minimize(lambda level: ((level - data) ** 2).sum(), like=data[0]).value

    (found, slope), errors = jax.jit(jax.value_and_grad(value))(data), data - data.mean(dtype=float)
    np.testing.assert_allclose(found, errors @ errors, rtol=1e-5)
    np.testing.assert_allclose(slope, 2 * errors, atol=1e-3)


def within_a_ball(weights):
    return jc.maximize(lambda x: weights @ x, lambda x: jc.at_most(jnp.linalg.norm(x, 1.5), 1), like=weights)


def within_a_budget(utility):
    return lambda weights: jc.maximize(lambda x: weights @ utility(x), lambda x: jc.at_most(x.sum(), 1), like=weights)


@pytest.mark.parametrize(
    ("model", "power", "norm"),
    [(within_a_ball, 2, 1.5), (within_a_budget(lambda x: x**0.75), 4, 1), (within_a_budget(jnp.log), 1, 1)],
    ids=["ball", "power", "log"],
)
def test_derivatives_where_a_weight_of_zero_leaves_a_cone_at_its_edge(model, power, norm):
    """The answer is a power of the weights, scaled to a norm of 1. At a weight of 0 the derivative is one-sided."""
    rng = np.random.default_rng(0)
    weights, direction = rng.uniform(0.5, 2, (128, 6)), rng.normal(size=6)
    weights[:, 1:] *= rng.random((128, 5)) > 0.3

    def exact(weights):
        return weights**power / jnp.sum(weights ** (power * norm)) ** (1 / norm)

    found, wanted = (
        jax.jit(jax.vmap(jax.grad(lambda w, f=f: f(w) @ direction)))(weights) for f in (lambda w: model(w).x, exact)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_reciprocals_are_solved_far_from_one():
    """The delays wᵢ/xᵢ have their least sum where the capacities x are in the proportions of √w."""
    weights, budgets = np.array([1.0, 4, 9]), np.geomspace(1e-8, 1e8, 9)

    def capacities(budget):
        return jc.minimize(
            lambda x: weights @ jc.functions.inv_pos(x), lambda x: jc.at_most(x.sum(), budget), like=weights
        )

    result = jax.jit(jax.vmap(capacities))(budgets)
    assert result.ok.all()
    np.testing.assert_allclose(result.x, np.outer(budgets, [1, 2, 3]) / 6, rtol=1e-4)


def test_a_mask_of_minus_infinity_leaves_entries_out():
    """The conjugate of logsumexp is the negative entropy, and that of exp is p·log(p) − p."""
    p = np.array([0.25, 0, 0.75])

    def conjugates(mask, p):
        def gain(u):
            first, second = jnp.where(mask, u[0], -jnp.inf), u[1] + np.array([0, -np.inf, 0])
            return (u @ p).sum() - jax.nn.logsumexp(first) - jnp.exp(second).sum()

        result = jc.maximize(gain, lambda u: (jc.equal(u[0, 0], 0), jc.equal(u[:, 1], 1)), like=np.zeros((2, 3)))
        return result.ok, result.value

    ok, value = jax.jit(conjugates)(p > 0, p)
    assert ok
    np.testing.assert_allclose(value, -2 * scipy.special.entr(p).sum() - 1, rtol=1e-7)


def test_a_logarithm_of_zero_is_a_mask_outside_jit():
    weights = np.array([2.0, 0.0])
    result = jc.minimize(lambda u: jnp.exp(u + jnp.log(weights)).sum() - 2 * u, like=0.0)
    assert result.ok
    np.testing.assert_allclose([result.x, result.value], [0, 2], atol=1e-6)


def test_an_optimal_design_has_the_same_gradient_for_any_budget():
    """The variance Σ 1/(wᵢxᵢ) is least where the efforts x are in the proportions of 1/√w."""
    weights, budgets = np.array([1.0, 4, 9]), np.geomspace(1e-6, 1e6, 7)

    def first_share(weights, budget):
        def variance(x):
            return jc.functions.matrix_frac(np.ones(3), jnp.diag(weights * x))

        return jc.minimize(variance, lambda x: jc.at_most(x.sum(), budget), like=weights).x[0] / budget

    found = jax.jit(jax.vmap(jax.grad(first_share), (None, 0)))(weights, budgets)
    wanted = jax.grad(lambda w: w[0] ** -0.5 / jnp.sum(w**-0.5))(weights)
    np.testing.assert_allclose(found, np.tile(wanted, (7, 1)), atol=1e-5)
