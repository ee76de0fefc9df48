"""`Sparse` itself, the other kinds of leaf, mistakes, and which solver a pattern gets."""

import dataclasses
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

import jaxcone as jc
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.reliability import INTERIOR
from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.kkt.dense import DenseSolver
from jaxcone.conic.standard_form import StandardForm, checked
from tests.common import pick

M = np.array([[1.0, 0, 2], [0, 0, 0], [0, 3, 0], [4, 0, 5]])
PROGRAM = jc.Program(-np.ones(3), {"rows": M}, {"rows": np.ones(4)}, {"rows": jc.Nonnegative()}, np.diag([1.0, 2, 3]))


def with_rows(leaf):
    return dataclasses.replace(PROGRAM, A={"rows": leaf})


def solver_of(program):
    return analyse(jax.eval_shape(lambda p: StandardForm.of(checked(p), p.c[0]).problem, program))


def test_values_are_in_row_major_order_and_products_work():
    matrix = jc.Sparse(sparse.csc_array(M))
    assert matrix.values.tolist() == [1, 2, 3, 4, 5] and matrix.shape == (4, 3)
    np.testing.assert_array_equal(matrix.todense(), M)
    np.testing.assert_array_equal(matrix.to_scipy().toarray(), M)
    np.testing.assert_allclose(matrix @ M.T, M @ M.T)
    np.testing.assert_allclose(np.arange(4.0) @ matrix, np.arange(4.0) @ M)
    gradient = jax.grad(lambda matrix: jnp.sum(matrix @ jnp.array([1.0, 10, 100])))(matrix)
    assert gradient.values.tolist() == [1, 100, 10, 1, 100]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(matrix)).todense(), M)


def test_repeats_are_summed_and_stored_zeros_stay():
    given = sparse.coo_array(([5.0, 0.0, 1.0, 2.0], ([1, 0, 1, 0], [1, 1, 1, 0])), (2, 2))
    unsorted = sparse.csr_array(([0.0, 2.0, 5.0, 1.0], [1, 0, 1, 1], [0, 2, 4]), (2, 2))
    assert jc.Sparse(given).values.tolist() == jc.Sparse(unsorted).values.tolist() == [2, 0, 6]
    assert given.nnz == 4 and unsorted.indices.tolist() == [1, 0, 1, 1]


def test_equal_patterns_compile_once():
    traces = []
    total = jax.jit(lambda matrix: traces.append(1) or matrix.values.sum())
    for pattern in (M != 0, sparse.coo_matrix(M), BCOO.fromdense(M), M[::-1] != 0):
        total(jc.Sparse(pattern, np.ones(5)))
    assert len(traces) == 2


@pytest.mark.parametrize(
    "kind",
    [
        jc.Sparse,
        sparse.csc_matrix,
        sparse.dok_array,
        lambda matrix: sparse.csr_array(matrix.astype(int)),
        BCSR.fromdense,
        lambda matrix: BCOO.fromdense(matrix, nse=9),
        lambda matrix: BCOO.fromdense(matrix, n_batch=1),
    ],
)
def test_every_kind_of_leaf_mixes_with_dense_ones(kind):
    expected = INTERIOR(PROGRAM).x
    for program in with_rows(kind(M)), dataclasses.replace(PROGRAM, P=kind(PROGRAM.P)):
        np.testing.assert_allclose(INTERIOR(program).x, expected, atol=1e-7)


def test_the_data_of_a_bcoo_have_a_gradient():
    matrix = BCOO.fromdense(M)
    found = jax.grad(lambda data: INTERIOR(with_rows(BCOO((data, matrix.indices), shape=M.shape))).x.sum())(matrix.data)
    np.testing.assert_allclose(found, jax.grad(lambda A: INTERIOR(with_rows(A)).x.sum())(M)[M != 0], atol=1e-6)


def test_empty_matrices():
    none = jc.Program(np.ones(3), sparse.csr_array((0, 3)), np.zeros(0), jc.Nonnegative(), sparse.eye_array(3))
    np.testing.assert_allclose(INTERIOR(none).x, -1, atol=1e-7)
    zeros = dataclasses.replace(with_rows(sparse.csr_array((4, 3))), P=sparse.csr_array((3, 3)))
    assert jc.solve(zeros).status == jc.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("leaf", "message"),
    [
        (jc.Sparse(M != 0, np.ones(4)), r"A\['rows'\].values: got shape \(4,\), expected \(5,\)"),
        (jc.Sparse(M != 0, np.ones((2, 5))), r"A\['rows'\].values: .*vmap"),
        (jc.Sparse(M[:3]), r"A\['rows'\]: got shape \(3, 3\), expected \(4, 3\)"),
        (sparse.csr_array(M[:, :2]), r"A\['rows'\]: got shape \(4, 2\), expected \(4, 3\)"),
        (sparse.csr_array(1j * M), r"A\['rows'\].*complex"),
        (BCOO.fromdense(M[None]), r"A\['rows'\]: .*two axes"),
    ],
)
def test_a_mistake_names_its_leaf(leaf, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.solve(with_rows(leaf))


def test_traced_indices_are_refused():
    with pytest.raises(TypeError, match=r"A\['rows'\]: .*indices are traced.*jaxcone.Sparse"):
        jax.jit(jc.solve)(with_rows(BCOO.fromdense(M)))
    with pytest.raises(TypeError, match="pattern is traced"):
        jax.jit(jc.Sparse)(M != 0)


def test_a_factor_that_would_be_too_large_is_refused_before_it_is_built():
    n = 40_000
    A = sparse.random_array((n, n), density=12 / n, rng=0)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"A: .*limit of 4 GiB.*PDHG"):
        program = jc.Program(np.ones(n), A, np.ones(n), jc.Nonnegative())
        jax.eval_shape(lambda: jc.solve(program, method=jc.methods.InteriorPoint()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**32 / 5


def test_a_full_pattern_goes_to_the_dense_solver_and_a_chain_does_not():
    def solver(name):
        program = APPLICATIONS[name](np.random.default_rng(0), size=1).program()[0]
        return solver_of(dataclasses.replace(program, c=program.c[0], b=jax.tree.map(lambda b: b[0], program.b)))

    assert isinstance(solver("qp_layer"), DenseSolver) and not isinstance(solver("landing"), DenseSolver)


def temporary_bytes(program):
    return jax.jit(INTERIOR).lower(program).compile().memory_analysis().temp_size_in_bytes


def test_a_long_second_order_cone_does_not_fill_the_factor():
    def ball(n):
        c, A = np.random.default_rng(0).normal(size=n), jc.Sparse(-sparse.eye_array(n + 1, n, k=-1))
        return jc.Program(c, A, np.eye(1, n + 1)[0], jc.SecondOrder())

    program = ball(5000)
    assert temporary_bytes(program) < 12 * temporary_bytes(ball(500))
    np.testing.assert_allclose(jax.jit(INTERIOR)(program).x, -program.c / np.linalg.norm(program.c), atol=1e-6)


def test_a_sparse_semidefinite_block_is_not_held_for_each_unknown():
    k = 400
    A = jc.Sparse(sparse.coo_array((-np.ones(k), (np.arange(k) * (k + 1), np.arange(k))), (k * k, k)))
    assert temporary_bytes(jc.Program(np.ones(k), A, np.ones((k, k)), jc.PSD())) < 8 * k * k * k / 4


def test_xla_never_gets_the_factorisation_by_columns():
    """Its loops over single entries would be thousands of kernels, so a solve is traced again for XLA."""
    program, _ = APPLICATIONS["mpc_small"](np.random.default_rng(0), size=1).program()
    program = dataclasses.replace(program, c=program.c[0], b=pick(program.b, 0), A=pick(program.A, 0))

    def loops(backend):
        with jc.backend(backend):
            traced = jax.jit(lambda program: jc.solve(program).x).trace(program)
            return traced.lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.while")

    assert loops("auto") == loops("xla")
