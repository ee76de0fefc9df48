"""Coefficients that are known while tracing are found in NumPy, and must be those that JAX would find."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcone as jc

RNG = np.random.default_rng(0)
M, STACK = RNG.normal(size=(4, 5)), RNG.normal(size=(2, 4, 3))

AFFINE = {
    "product": lambda u: u @ M / 3,
    "stacked product": lambda u: jnp.einsum("ij,kji->ik", u, STACK),
    "padding that spreads and cuts": lambda u: lax.pad(u, 0.0, [(-1, 2, 1), (1, -3, 2)]),
    "reversal and sums": lambda u: u[::-1, ::2].sum(0) * jnp.arange(2) ** 2,
    "pieces": lambda u: jnp.concatenate(jnp.split(u, [1], 1)[::-1], 1) - jnp.eye(3, 4),
    "an index out of range": lambda u: u.ravel()[np.array([3, 40, -1])],
    "a quotient of integers": lambda u: u * lax.div(jnp.arange(12) - 5, 2).reshape(3, 4),
}


@pytest.mark.parametrize("name", AFFINE)
def test_the_program_has_the_function_s_values(name):
    function, point = AFFINE[name], RNG.normal(size=(3, 4))

    def program():
        cost = lambda u: (function(u) ** 2).sum() + function(u).sum()  # noqa: E731
        return jc.formulate(cost, lambda u: jc.at_least(function(u), 0), like=point, sparse=False)

    found, x, value = jax.device_get(jax.jit(program)()), point.ravel(), np.asarray(jax.jit(function)(point))
    np.testing.assert_allclose(found.b - found.A @ x, value, atol=1e-13)
    assert x @ found.P @ x / 2 + found.c @ x + found.offset == pytest.approx((value**2 + value).sum(), rel=1e-13)


def test_a_compiled_model_does_not_multiply_out_known_matrices_again():
    def matrices():
        program = jc.formulate(lambda u: ((u @ M) ** 2).sum(), lambda u: jc.at_most(u @ M, 1), like=np.zeros((3, 4)))
        return program.P, program.A

    assert "dot_general" not in jax.jit(matrices).lower().as_text()
