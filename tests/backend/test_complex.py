"""Complex arrays in native code: against XLA where the result is unique, and else by the equations that define it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backend.harness import check, natively

SIZE = 5


def whole(seed, *shape, dtype=np.complex128):
    """Small whole parts, whose sums and products are exact in any order."""
    real, imag = np.random.default_rng(seed).integers(-4, 5, (2, SIZE, *shape))
    return (real + 1j * imag).astype(dtype)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_arithmetic_and_conversions(dtype):
    def entrywise(a, b):
        parts = a.real, a.imag, lax.complex(b.imag, a.real), a.conj(), lax.conj(a.real)
        converted = a.astype(np.complex64), a.astype(bool), (a.real > 0).astype(dtype), a.real.astype(int) * b
        return a + b, a - 2j, -a, a * b, a == b, a != b, jnp.where(a.imag > 0, a, 1j), *parts, *converted

    check(entrywise, whole(0, 9, dtype=dtype), whole(1, 9, dtype=dtype), ulps=0)


def test_quotients_and_sizes_neither_overflow_nor_vanish():
    scales = np.array([1, 1e200, 1e-200, 1, 1])[:, None]
    a, b = scales * whole(0, 40), scales * (whole(1, 40) + 0.5)
    b[3], b[4] = b[3].real, 1j * b[4].real
    for lanes in 1, 8:
        quotients, sizes = natively(lambda a, b: (a / b, jnp.abs(a)), [a, b], [True, True], lanes)
        np.testing.assert_allclose(quotients, a / b, rtol=1e-15)
        np.testing.assert_allclose(sizes, np.abs(a), rtol=1e-15)


def test_entries_move_with_both_their_parts():
    table = whole(3, 3, 4)[0]

    def moved(z, rows):
        shapes = z.T.ravel(), z[::-1, 1:], jnp.pad(z, 1, constant_values=2 - 1j), jnp.stack([z, table], -1)
        sums = z.sum(0), jnp.cumsum(z, 1), jnp.tile(z, (2, 1)), *jnp.split(jnp.append(z, table, 0), [1])
        read = z[rows], z[rows[0]], z.at[rows].get(mode="fill", fill_value=1 + 2j)
        written = z.at[rows].add(table[:2]), z.at[rows[:1]].set(3j), lax.dynamic_update_slice(z, table[:1, :2], rows)
        return *shapes, *sums, *read, *written, z[:0]

    check(moved, whole(0, 3, 4), np.array([[0, 1], [2, 2], [-1, 0], [7, 1], [1, -9]]), ulps=0)


def test_products_of_any_layout_and_with_real_arrays():
    def products(a, b, v):
        stacked = jnp.einsum("sij,ksj->ksi", a, b), jnp.einsum("ksj,sij->ik", b, a)
        return *stacked, a @ v, v @ a.mT, a.real @ v, a @ v.imag, jnp.vdot(v, v)

    check(products, whole(0, 2, 10, 9), whole(1, 5, 2, 9), whole(2, 9)[0], flags=[True, True, False], ulps=0)


def test_loops_and_branches_carry_complex_arrays():
    def run(z, rows):
        def step(z, row):
            z = lax.cond(row[0].real > 0, lambda: z * 1j, lambda: z + row)
            return z, z.sum()

        grown = lax.while_loop(lambda z: jnp.abs(z).max() < 40, lambda z: (1 + 1j) * z, z + 0.5)
        return grown, *lax.scan(step, z, rows)

    check(run, whole(0, 4), whole(1, 6, 4), ulps=0)


def test_cholesky_reads_the_lower_triangle_and_fails_as_nan():
    root = whole(0, 2, 5, 5)
    matrices = np.tril(root @ adjoint(root) + (1 + 3j) * np.eye(5)) + np.triu(whole(1, 2, 5, 5), 1)
    matrices[1, 0, 3, 3] = -1
    (factors,) = check(lambda A: lax.linalg.cholesky(A, symmetrize_input=False), matrices, atol=1e-12)
    assert np.isnan(factors[1, 0, -1, -1]) and np.isfinite(factors[1, 1]).all()


def test_every_form_of_triangular_solve():
    def solved(A, B):
        names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
        forms = list(itertools.product([False, True], repeat=5))[::3]
        return [lax.linalg.triangular_solve(A, B, **dict(zip(names, form, strict=True))) for form in forms]

    check(solved, whole(0, 4, 4) + 0.5j, whole(1, 4, 4), lanes=[8], ulps=100, atol=1e-12)


@pytest.mark.parametrize(("shape", "mode"), [((2, 5, 3), "reduced"), ((4, 2), "complete"), ((2, 4), "reduced")])
def test_qr_is_unitary_times_triangular_also_where_the_rank_is_low(shape, mode):
    A = whole(0, *shape)
    A[1, ..., 0], A[2], A[3, ..., 1] = 0, 0, A[3, ..., 0]
    Q, R = natively(lambda A: jnp.linalg.qr(A, mode), [A], [True], 8)
    assert (Q.shape, R.shape) == tuple(part.shape for part in np.linalg.qr(A, mode))
    np.testing.assert_allclose(Q @ R, A, atol=1e-13)
    np.testing.assert_allclose(adjoint(Q) @ Q - np.eye(Q.shape[-1]), 0, atol=1e-14)
    assert not np.tril(R, -1).any()


@pytest.mark.parametrize(
    ("order", "triangle", "dtype"),
    [(1, "L", complex), (2, "U", np.complex64), (7, "L", complex), (13, "U", complex), (20, "L", np.complex64)],
)
def test_eigenvectors_of_hermitian_matrices_with_ties_and_at_any_scale(order, triangle, dtype):
    A, eps = whole(0, 2, order, order), np.finfo(dtype).eps
    A[1], A[2] = A[1, :, :, :1] @ adjoint(A[1, :, :, :1]), np.eye(order)
    A[3] *= float(np.finfo(dtype).max) ** 0.7
    given = (np.tril if triangle == "L" else np.triu)(A + adjoint(A)).astype(dtype)
    given[4, 0, -1, -1], A = np.nan, (A + adjoint(A))[:4]

    def decomposed(A):
        return jnp.linalg.eigh(A, triangle, symmetrize_input=False)

    (values, vectors), alone = (natively(decomposed, [given], [True], lanes) for lanes in (8, 1))
    jax.tree.map(np.testing.assert_array_equal, [values, vectors], alone)
    assert np.isnan(values[4, 0]).any() and np.isfinite(values[4, 1]).all()
    values, V, size = values[:4], vectors[:4], np.abs(A).max((-1, -2), keepdims=True) + 1
    np.testing.assert_allclose((values - np.linalg.eigvalsh(A)) / size[..., 0], 0, atol=20 * order * eps)
    np.testing.assert_allclose((A @ V - V * values[..., None, :]) / size, 0, atol=20 * order * eps)
    np.testing.assert_allclose(adjoint(V) @ V - np.eye(order), 0, atol=20 * order * eps)
