"""Extreme scales, masks, kinks, and the transformations that the derivative rule must pass through."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import cones
from tests.cones import reference


@pytest.mark.parametrize(("dtype", "exponent", "padding"), [(np.float32, 30, 0), (np.float64, 280, 20)])
def test_norms_and_derivatives_at_any_scale(dtype, exponent, padding):
    def padded(*entries):
        return np.pad(entries, (0, padding))

    scales = 10.0 ** np.linspace(-exponent, exponent, 21)[:, None]
    x, direction = (scales * padded(0, 3, 4)).astype(dtype), np.tile(padded(0, 4, -3), (21, 1)).astype(dtype)
    image, slope = jax.jit(lambda x: jax.jvp(functools.partial(cones.project, jc.SecondOrder()), (x,), (direction,)))(x)
    np.testing.assert_allclose(image, scales * padded(2.5, 1.5, 2), rtol=10 * np.finfo(dtype).eps)
    np.testing.assert_allclose(slope, direction / 2, atol=1e-6)


def test_divided_differences_need_no_scale():
    """At a diagonal matrix, the derivative along all ones is the table of divided differences."""

    def table(function, spectra):
        def at(values):
            return jax.jvp(function, (jnp.diag(values),), (jnp.ones((len(values),) * 2),))[1]

        return reference.as_in_a_solve(jax.vmap(at))(spectra)

    spectra = np.array([1e-9, 1, 1 + 1e-11, 1.001, 50]) * 10.0 ** np.arange(-60, 61, 20)[:, None]
    roots = np.sqrt(spectra)
    got = table(functools.partial(cones.sqrt, jc.PSD()), spectra)
    np.testing.assert_allclose(got, 1 / (roots[:, None] + roots[..., None]), rtol=1e-10)

    got = table(
        lambda x: cones.spectral_map(jc.PSD(), x, lambda v: jnp.exp(v) - 1), np.array([[0, 1e-17, 3e-16, 1e-13]])
    )
    np.testing.assert_allclose(got, 1, rtol=1e-10)

    got = table(functools.partial(cones.project, jc.PSD()), np.array([[-1e-20, 3e-20, 1]]))
    np.testing.assert_allclose(got[0], [[0, 0.75, 1], [0.75, 1, 1], [1, 1, 1]], atol=1e-12)


@pytest.mark.parametrize("cone", [jc.SecondOrder(), jc.PSD()])
def test_the_apex(cone):
    """exp(x) = e + x + x∘x/2 + …, and the projection, which has a kink, takes the mean of its two slopes."""
    direction = reference.hermitian(np.random.default_rng(0), (3, 3))

    @reference.as_in_a_solve
    def run(x):
        def curve(t):
            return cones.exp(cone, x + t * direction), cones.project(cone, x + t * direction)

        return jax.jacrev(curve)(0.0), jax.hessian(curve)(0.0), cones.product(cone, direction, direction)

    first, second, square = run(np.zeros((3, 3)))
    np.testing.assert_allclose(first, [direction, direction / 2], atol=1e-14)
    np.testing.assert_allclose(second, [square, 0 * square], atol=1e-14)


def test_a_third_derivative_raises():
    def third(cone):
        return jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda t: cones.exp(cone, t * jnp.ones(2)))))

    np.testing.assert_allclose(jax.jit(third(jc.Nonnegative()))(0.0), 1)
    with pytest.raises(NotImplementedError, match="order 3"):
        jax.eval_shape(third(jc.SecondOrder()), 0.0)


@pytest.mark.parametrize(("function", "slope"), [(cones.softmax, 0.25), (cones.project_trace_one, 0.5)])
def test_masked_entries(function, slope):
    x, function = np.array([1e4, -np.inf, 1e4]), functools.partial(function, jc.Nonnegative())
    np.testing.assert_allclose(function(x), [0.5, 0, 0.5])
    np.testing.assert_allclose(jax.jit(jax.jacrev(function))(x), slope * np.outer([1, 0, -1], [1, 0, -1]))
    assert np.isnan(function(np.array([0, np.nan, 1]))).all()


def test_the_simplex_in_float32_with_many_entries():
    rng, n = np.random.default_rng(0), 100_000
    spike = np.append(0.5, rng.uniform(size=n - 1) / n)
    x = np.stack([spike, np.zeros(n), rng.normal(size=n) / n, 1e30 * rng.normal(size=n), -np.geomspace(1e-30, 1, n)])
    x = x.astype(np.float32)
    got = np.asarray(jax.vmap(functools.partial(cones.project_trace_one, jc.Nonnegative()))(x), float)
    assert got.min() >= 0
    np.testing.assert_allclose(got.sum(1), 1, atol=1e-5)
    np.testing.assert_allclose(got, [reference.simplex(row) for row in x.astype(float)], atol=2e-7)


def test_the_root_of_a_singular_matrix():
    x = reference.matrices(np.random.default_rng(0), [[0, 0, 0, 1, 4]] * 50 + [[-1e-9, 0, 0, 1, 4]])
    root = jax.jit(cones.sqrt)(jc.PSD(), x)
    np.testing.assert_allclose(root[:-1] @ root[:-1], x[:-1], atol=1e-13)
    assert np.isnan(root[-1]).all()


def test_a_batch_of_closed_over_values_and_one_for_each_cone():
    x = np.stack([np.diag([1.0, 1, 3]), np.diag([2.0, 2, 2])])

    @jax.checkpoint
    def loss(levels):
        return cones.trace(jc.PSD(), cones.spectral_map(jc.PSD(), x, lambda v: jnp.maximum(v - levels[:, None], 0)))

    got = jax.jit(jax.grad(lambda batch: jax.vmap(loss, 1)(batch).sum()))(np.array([[0.0, 2], [1, 5]]))
    np.testing.assert_allclose(got, [[-3, -1], [-3, 0]], atol=1e-13)


def test_gradients_inside_shard_map():
    cone, spec = (jc.PSD(), jc.Nonnegative()), jax.P("batch")

    @jax.shard_map(mesh=jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Auto,)), in_specs=spec, out_specs=spec)
    def weight(t):
        return cones.project_trace_one(cone, (jnp.zeros((2, 2)), t))[1]

    np.testing.assert_allclose(jax.jit(jax.grad(lambda t: weight(t).sum()))(np.array([0.1])), 2 / 3)


def test_values_and_gradients_lower_for_accelerators():
    cone = (jc.PSD(), jc.SecondOrder())
    function = jax.value_and_grad(lambda x: cones.min_eigenvalue(cone, cones.project_trace_one(cone, x)))
    x = (np.eye(16, dtype=np.float32), np.ones(3, np.float32))
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(x).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products) and "callback" not in text
