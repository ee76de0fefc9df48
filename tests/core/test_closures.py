"""Calls that take a caller's function compile once for each shape, and never run a stale one."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from jaxcone import primal_dual
from jaxcone.core.closures import Closure
from tests.common import no_compiling


def test_equal_operations_share_a_structure_and_others_do_not():
    def structure(function):
        return jax.tree.structure(Closure.of(function, jnp.zeros(3)))

    def inner(table):
        return lambda x: jax.jit(lambda x: x * table)(x)

    assert structure(lambda x: 2 * jax.nn.relu(x)) == structure(lambda x: 3 * jax.nn.relu(x))
    others = [jnp.sin, jnp.cos, lambda x: x[0], lambda x: x[1], lambda x: x**2, lambda x: x**3, inner(2.0), inner(3.0)]
    others += [inner(np.array([1, 2, 3.0])), inner(np.array([1, 2, 3 + 1e-12]))]
    run = jax.jit(lambda closure, x: closure(x))
    for function in others:
        np.testing.assert_array_equal(
            run(Closure.of(function, jnp.zeros(3)), jnp.arange(3.0)), jax.jit(function)(jnp.arange(3.0))
        )


def test_find_interior_compiles_once(caplog):
    def solve(slope, sign):
        rows = np.array([[1.0, 0], [-1.0, 0]])

        def oracle(x):
            own = rows + jnp.array([[0, sign]]) * slope
            return (own @ x).min() > 0, own[(own @ x).argmin()]

        return np.asarray(jc.find_interior(oracle, 2).x)

    assert solve(0.1, 1.0)[1] > 0
    with no_compiling(caplog):
        assert solve(0.2, -1.0)[1] < 0


def test_the_search_and_the_test_compile_once(caplog):
    def both(size):
        M = size * np.array([[-0.5, 0.1], [-0.5, -0.1]])
        easy = [[0, 0, 0], [1, 0, 0], [0, 1, 0]], [-1, 0, 0], jc.SecondOrder()
        split = primal_dual.SplitProgram([0, 0, 1.0], np.c_[-M, np.ones(2)], np.ones(2), jc.Nonnegative(), *easy)

        def oracle(weights, alpha):
            return jnp.append(-weights @ M / jnp.linalg.norm(weights @ M), alpha)

        bracket = primal_dual.search(split, oracle, 1.1, 0.4, 1.0, tol=1e-2)
        return float(bracket.dual_value), bool(primal_dual.feasibility_test(split, oracle, 1.1, 0.6, 0.05).separated)

    value, separated = both(1.0)
    assert abs(value - 0.5) < 1e-2 and not separated
    with no_compiling(caplog):
        value, separated = both(0.5)
    assert abs(value - 0.75) < 1e-2 and separated
