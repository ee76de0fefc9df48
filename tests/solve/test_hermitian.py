"""Complex data. One compiled function for each back end serves every check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.common import each, stack
from tests.solve import checks


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_hermitian_block_has_the_planted_answer_and_the_gradient_of_its_differences(backend):
    """The third and fourth programs are the first moved either way, and the fifth has an antisymmetric part."""
    (program, (x, *_)), (other, (other_x, *_)) = (checks.planted(seed, ("lin", "herm")) for seed in range(2))
    change = checks.draw(np.random.default_rng(2), "herm", 8)
    batch = stack([program, other, program, program, program, program])
    batch.A["herm"][2:4] += np.array([1e-5, -1e-5])[:, None, None, None] * change
    batch.b["herm"][4] += np.array([[2j, 3], [-3, 0]])
    batch.b["herm"][5, 0, 1] = np.nan

    def loss(program):
        result = jc.solve(program)
        return jnp.sum(jnp.sin(result.x)) + result.y["herm"][0, 1].imag, result

    with jc.backend(backend):
        (losses, results), gradient = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(batch)
    checks.assert_optimal(other, each(results)[1], 1e-8)
    np.testing.assert_allclose(np.asarray(results.x)[[0, 1, 4]], [x, other_x, x], atol=1e-8)
    assert results.status[5] == jc.Status.INVALID_INPUT
    slope = np.sum(np.asarray(gradient.A["herm"])[0] * change).real
    np.testing.assert_allclose(slope, (losses[2] - losses[3]) / 2e-5, rtol=1e-5)


def test_complex64_is_solved_in_double_precision_and_stays_complex64():
    program, (x, *_) = checks.planted(0, ("lin", "herm"))
    narrow = jax.tree.map(lambda a: a.astype(np.complex64 if np.iscomplexobj(a) else np.float32), program)
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jc.backend("native"):
        result = jc.solve(narrow, tol=1e-9)
    assert result.ok and (result.x.dtype, result.y["herm"].dtype) == (np.float32, np.complex64)
    np.testing.assert_allclose(result.x, x, atol=1e-4)
