"""Sparse and matrix-free systems give the answers of dense ones, and are never made dense."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxcone as jc
from jaxcone.linalg.maps import as_map
from jaxcone.methods import InteriorPoint, SmoothPerceptron, VonNeumann
from tests.common import each
from tests.feasibility import systems
from tests.feasibility.systems import assert_certificate, assert_point


def test_every_format_has_the_products_and_norms_of_its_matrix():
    rng = np.random.default_rng(0)
    A, x, y = rng.normal(size=(7, 5)) * (rng.random((7, 5)) < 0.5), rng.normal(size=5), rng.normal(size=7)
    index, rows = np.argwhere(A), scipy.sparse.csr_array(A)
    plain = sparse.BCOO((A[A != 0], index), shape=A.shape)
    # Each entry as two that partly cancel, out of order, and one more that is padding.
    data = np.r_[3 * A[A != 0], -2 * A[A != 0], 9.0]
    repeated = sparse.BCOO((data, np.vstack([index, index, [[7, 5]]])), shape=A.shape)
    batched = sparse.BCOO((A, np.tile(np.arange(5)[:, None], (7, 1, 1))), shape=A.shape)
    formats = [plain, repeated, sparse.BCSR((rows.data, rows.indices, rows.indptr), shape=A.shape), batched]
    formats += [scipy.sparse.csc_matrix(A), jc.LinearMap(lambda x: A @ x, 5)]

    def products(matrix):
        leaf = as_map("A", matrix, np.dtype(float))
        return leaf.apply(x), leaf.adjoint(y), leaf.row_norms()

    for matrix in formats:
        expected = (A @ x, y @ A, np.linalg.norm(A, axis=1))
        for ours, theirs in zip(jax.jit(functools.partial(products, matrix))(), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-14)


def test_the_same_steps_as_a_dense_matrix():
    rng = np.random.default_rng(1)
    A = systems.of_width(rng, 16, 4, 0.02) * rng.uniform(0.1, 10, (16, 1))
    forms = A, scipy.sparse.csr_array(A), jc.LinearMap(lambda x: A @ x, 4)
    dense, *others = jax.device_get(jax.jit(lambda: [jc.find_feasible(a, method=SmoothPerceptron()) for a in forms])())
    for result in others:
        assert_point(result, A)
        assert result.steps == dense.steps > 10
        np.testing.assert_allclose(result.x, dense.x, atol=1e-10)


def test_a_batch_of_functions_and_sparse_blocks_with_equalities():
    """An increasing sequence of sum 0 inside a second-order cone, whose bound is x[-1] or x[0]."""
    n, cone = 6, {"rising": jc.Nonnegative(), "sum": jc.Zero(), "ball": jc.SecondOrder()}

    def solve(bound):
        ball = jc.LinearMap(lambda x: jnp.append(bound @ x, x[1:3]), n)
        total = sparse.BCOO.fromdense(jnp.ones((2, n)), nse=2 * n)
        return jc.find_feasible({"rising": jc.LinearMap(jnp.diff, n), "sum": total, "ball": ball}, cone)

    bounds = np.eye(n)[[-1, 0]]
    results = each(jax.jit(jax.vmap(solve))(bounds))
    for result, bound, check in zip(results, bounds, (assert_point, assert_certificate), strict=True):
        A = {"rising": np.diff(np.eye(n), axis=0), "sum": np.ones((2, n)), "ball": np.vstack([bound, np.eye(n)[1:3]])}
        check(result, A, cone)


def test_a_matrix_that_would_not_fit_if_dense():
    n = 200_000
    A = scipy.sparse.diags_array([np.full(n, 2.0), -np.ones(n - 1)], offsets=[0, 1], dtype=np.float32)
    result = jc.find_feasible(A)
    assert result.ok and result.x.dtype == np.float32 and (A @ np.asarray(result.x) > 0).all()


def test_a_constant_term_is_invalid():
    result = jc.find_feasible(jc.LinearMap(lambda x: x + 1, 3), method=VonNeumann())
    assert result.status == jc.Status.INVALID_INPUT


def test_mistakes_raise():
    A = scipy.sparse.eye_array(3)
    with pytest.raises(TypeError, match=r"needs the constraints as a dense matrix.*SmoothPerceptron\(\)") as caught:
        jc.find_feasible(A, method=InteriorPoint())
    assert "InteriorPoint()" not in str(caught.value).split("it takes")[1]
    with pytest.raises(TypeError, match="needs a dense matrix"):
        jc.max_margin(A)
    with pytest.raises(TypeError, match="bare function"):
        jc.find_feasible(jnp.diff)
    with pytest.raises(TypeError, match="expected a linear function"):
        jc.LinearMap(jnp.sin, 3)
    with pytest.raises(ValueError, match="norms"):
        jc.LinearMap(jnp.diff, 3, norms=np.ones(3))
