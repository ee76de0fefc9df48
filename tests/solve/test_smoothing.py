"""Smoothed solves reach the central path: on curved cones, where long steps can cycle, and from far below it."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc

COUNT = 4000


def smoothed(c, A, b, cone, mu):
    results = jax.vmap(lambda c, A, mu: jc.solve(jc.Program(c, A, b, cone), smoothing=mu))(c, A, mu)
    assert int(jnp.sum(~results.ok)) == 0
    return np.asarray(results.x)


def test_semidefinite_programs_end_where_the_barrier_is_stationary():
    rng = np.random.default_rng(0)
    c, A, mu = rng.normal(size=(COUNT, 6)), rng.normal(size=(COUNT, 6, 5, 5)), 10 ** rng.uniform(-4, -1, COUNT)
    A = A + A.swapaxes(2, 3)
    A -= np.einsum("bnii,jk->bnjk", A, np.eye(5)) / 5  # with no trace, every direction meets the boundary
    x = smoothed(c, np.moveaxis(A, 1, -1), np.eye(5), jc.PSD(), mu)
    slack = np.eye(5) - np.einsum("bnij,bn->bij", A, x)
    assert np.linalg.eigvalsh(slack).min() > 0
    np.testing.assert_allclose(-np.einsum("b,bnij,bij->bn", mu, A, np.linalg.inv(slack)), c, atol=1e-3)


def test_intersections_of_ellipsoids_end_where_the_barrier_is_stationary():
    rng = np.random.default_rng(0)
    c, mu = rng.normal(size=(COUNT, 4)), 10 ** rng.uniform(-4, -1, COUNT)
    F = np.eye(4) + 0.1 * rng.normal(size=(COUNT, 6, 4, 4))
    A, b = -np.pad(F, ((0, 0), (0, 0), (1, 0), (0, 0))), np.tile(np.eye(5)[0], (6, 1))
    Fx = np.einsum("bkij,bj->bki", F, smoothed(c, A, b, jc.SecondOrder(), mu))
    room = 1 - np.sum(Fx**2, -1)
    assert room.min() > 0
    np.testing.assert_allclose(-2 * np.einsum("b,bkij,bki,bk->bj", mu, F, Fx, 1 / room), c, atol=1e-3)


def test_a_smoothing_that_dwarfs_the_costs_gives_the_analytic_centre():
    rng = np.random.default_rng(0)
    c, A = rng.normal(size=(4, 60)), rng.normal(size=(4, 400, 60)) * 10 ** rng.uniform(-2, 2, (4, 400, 1))
    mu = np.array([1e3, 1e4, 1e6, 1e8])
    slack = 1 - np.einsum("bij,bj->bi", A, smoothed(c, A, np.ones(400), jc.Nonnegative(), mu))
    assert slack.min() > 0
    np.testing.assert_allclose(-np.einsum("bij,bi->bj", A, 1 / slack), c / mu[:, None], atol=1e-5)
