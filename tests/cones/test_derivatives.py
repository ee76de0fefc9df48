"""Two derivatives of every spectral function, at eigenvalues from equal to far apart."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcone as jc
from jaxcone import cones
from tests.cones import reference

CONE = {"lin": jc.Nonnegative(), "psd": jc.PSD(), "soc": jc.SecondOrder()}
GAPS = np.concatenate([[0], 10.0 ** np.arange(-16, -1.4, 0.5)])


def cases(name, dtype):
    """A batch of points, one for each gap and clear of the function's kinks, and a direction for each."""
    rng = np.random.default_rng(0)
    high, low = {"project": (1.0, -0.7), "project_trace_one": (0.2, -0.7), "exp": (0.0, -2.0)}.get(name, (2.0, 0.6))
    x = {
        "lin": np.tile([high, low], (len(GAPS), 1)),
        "psd": reference.matrices(rng, [[low, low + g, high, high + g, high + 0.01] for g in GAPS], dtype),
        "soc": reference.vectors(rng, [[[high, high + g], [low, high], [low, low + g]] for g in GAPS]),
    }
    direction = {key: 0.3 * rng.normal(size=leaf.shape) for key, leaf in x.items()}
    return x, direction | {"psd": 0.3 * reference.hermitian(rng, x["psd"].shape, dtype)}


def finite_differences(function, step=4e-3):
    """The first two derivatives of `function(t)` at 0, to sixth order."""
    samples = np.stack([function(step * i) for i in range(-3, 4)], -1)
    return (
        samples @ np.array([-1, 9, -45, 0, 45, -9, 1]) / (60 * step),
        samples @ np.array([2, -27, 270, -490, 270, -27, 2]) / (180 * step**2),
    )


def expected(function, x, direction):
    def along(t):
        points = [{key: x[key][i] + t * direction[key][i] for key in x} for i in range(len(GAPS))]
        images = [reference.map_spectrum(CONE, point, function) for point in points]
        return np.stack([np.concatenate([leaf.ravel() for leaf in image.values()]) for image in images])

    return finite_differences(along)


def flat(tree):
    leaves = jax.tree.leaves(tree)
    common = np.result_type(*(leaf.dtype for leaf in leaves))
    return jnp.concatenate([leaf.ravel().astype(common) for leaf in leaves])


def forward_twice(function, x, direction):
    return jax.jvp(lambda at: jax.jvp(function, (at,), (direction,)), (x,), (direction,))[1]


def single(tree):
    return jax.tree.map(lambda leaf: leaf.astype(np.complex64 if np.iscomplexobj(leaf) else np.float32), tree)


@pytest.mark.parametrize(
    ("name", "dtype", "bits"),
    # A function enters by its eigenvalues alone, so a few complex cases cover the Hermitian frames of all.
    [(name, complex if name == "project_trace_one" else float, 64) for name in reference.SPECTRAL]
    + [("inverse", complex, 32), ("project", float, 32), ("softmax", float, 32)],
)
def test_forward_mode_at_every_gap(name, dtype, bits):
    x, direction = cases(name, dtype)
    truth = expected(reference.SPECTRAL[name], x, direction)
    derivatives = functools.partial(forward_twice, lambda at: flat(getattr(cones, name)(CONE, at)))
    derivatives = reference.as_in_a_solve(jax.vmap(derivatives))
    with jax.numpy_dtype_promotion("strict"):
        first, second = derivatives(*((x, direction) if bits == 64 else single((x, direction))))
    assert jnp.finfo(second.dtype).bits == bits
    np.testing.assert_allclose(first, truth[0], rtol=0, atol=1e-10 if bits == 64 else 5e-5)
    np.testing.assert_allclose(second, truth[1], rtol=0, atol=5e-8 if bits == 64 else 3e-3)


def scanned(function):
    """`function`, applied to a carry in the second of two steps."""

    def run(x):
        return jax.tree.map(lambda leaf: leaf[1], lax.scan(lambda carry, _: (carry, function(carry)), x, length=2)[1])

    return run


@pytest.mark.parametrize(("name", "dtype"), [("log", complex), ("project_trace_one", float)])
def test_reverse_over_reverse_inside_scan(name, dtype):
    x, direction = cases(name, dtype)
    truth = expected(reference.SPECTRAL[name], x, direction)
    weights = reference.normal(np.random.default_rng(1), truth[0].shape[1], dtype)

    def loss(t, x, direction):
        point = jax.tree.map(lambda a, b: a + t * b, x, direction)
        return jnp.real(flat(scanned(lambda at: getattr(cones, name)(CONE, at))(point)) @ weights)

    got = reference.as_in_a_solve(jax.vmap(jax.value_and_grad(jax.grad(loss)), (None, 0, 0)))(0.0, x, direction)
    np.testing.assert_allclose(got, np.real(np.stack(truth) @ weights), rtol=0, atol=2e-7)


def test_closed_over_values_to_second_order_inside_scan():
    """At θ = 0 the function is linear, though its derivative in θ is not."""
    x, direction = cases("exp", float)
    weights = np.random.default_rng(1).normal(size=39)

    def loss(t, theta, x, direction):
        point = jax.tree.map(lambda a, b: a + t * b, x, direction)
        image = scanned(lambda at: cones.spectral_map(CONE, at, lambda v: v + jnp.sin((theta + t) * jnp.exp(v))))(point)
        return flat(image) @ weights

    def truth(t, theta):
        points = [{key: x[key][i] + t * direction[key][i] for key in x} for i in range(len(GAPS))]
        images = [reference.map_spectrum(CONE, p, lambda v: v + np.sin((theta + t) * np.exp(v))) for p in points]
        return np.array([np.concatenate([leaf.ravel() for leaf in image.values()]) @ weights for image in images])

    run = reference.as_in_a_solve(jax.vmap(jax.hessian(loss), (None, None, 0, 0)))
    for theta in (0.0, 0.8):
        np.testing.assert_allclose(
            run(0.0, theta, x, direction), finite_differences(functools.partial(truth, theta=theta))[1], atol=2e-7
        )


def test_eigenvalues_where_simple_and_their_sums_where_not():
    rng = np.random.default_rng(2)
    cone = {"psd": jc.PSD(), "soc": jc.SecondOrder()}
    x = {"psd": reference.matrices(rng, [-1, 2, 2, 4], complex), "soc": reference.vectors(rng, [[0, 3], [1, 1]])}
    direction = {"psd": reference.hermitian(rng, (4, 4), complex), "soc": rng.normal(size=(2, 4))}
    smooth = np.delete(np.eye(8), [2, 7], 0)
    smooth[1, 2] = smooth[5, 7] = 1

    def truth(t):
        values = [reference.decompose(cone[key], x[key] + t * direction[key])[0].ravel() for key in cone]
        return np.append(smooth @ np.concatenate(values), values[0][0])

    def ours(at):
        return jnp.append(smooth @ flat(cones.eigenvalues(cone, at)), cones.min_eigenvalue(cone, at))

    got = jax.jit(functools.partial(forward_twice, ours))(x, direction)
    np.testing.assert_allclose(got, finite_differences(truth), atol=1e-8)
