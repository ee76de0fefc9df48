"""Everything keeps float32 under strict promotion, traces under `shard_map`, and lowers for accelerators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import geometry, instances, methods, oracles
from tests.rescaling.checks import ORTHANT, PSD, SECOND_ORDER

KEY = jax.random.key(0)


def matrices(A):
    return (A[:, None] * A[None]).astype(jnp.complex64)


def on_every_cone(A, method):
    return jc.find_feasible((A, A, matrices(A)), (ORTHANT, SECOND_ORDER, PSD), method=method, key=KEY).x


CALLS = {
    "randomized": lambda A: on_every_cone(A, methods.RescaledPerceptron()),
    "deterministic": lambda A: jc.find_feasible(A, method=methods.DeterministicRescaledPerceptron()).x,
    "von_neumann": lambda A: jc.find_feasible(A, method=methods.RescaledVonNeumann(paper=True, start=1)).certificate,
    "own_cone": lambda A: jc.find_interior(lambda x: oracles.interior(A, x), 2, key=KEY).x,
    "probabilistic": lambda A: (
        oracles.deep(matrices(A), A[0], 0.1, PSD, semidefinite=oracles.Probabilistic(paper=True), key=KEY).direction
    ),
    "variable": lambda A: (
        oracles.deep_variable(A[:2], 0.1).direction,
        oracles.update(matrices(A), A[0], sigma=0.1)[0],
    ),
    "geometry": lambda A: (
        geometry.width(A, SECOND_ORDER),
        geometry.inscribed_radius(A),
        geometry.rescale_by_row(A, 1),
    ),
    "instances": lambda A: instances.with_width(KEY, (2, 2), 2, A[0, 0], PSD, dtype=np.complex64).center,
}


@pytest.mark.parametrize("name", CALLS)
def test_strict_float32_on_any_device(name):
    with jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(CALLS[name]), platforms=["cuda", "tpu"])(np.ones((3, 2), np.float32))
    assert all(out.dtype == np.float32 for out in exported.out_avals) and "callback" not in exported.mlir_module()


@pytest.mark.parametrize("name", ["randomized", "deterministic", "von_neumann", "own_cone"])
def test_under_shard_map(name):
    mesh, spec = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Auto,)), jax.P("batch")
    batch = jax.shard_map(lambda A: CALLS[name](A[0])[None], mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(batch, np.ones((1, 3, 2), np.float32)).dtype == np.float32
