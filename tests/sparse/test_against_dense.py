"""The sparse solver on random patterns, against planted answers, certificates checked in NumPy and the dense solver."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from experiments.benchmarks.reliability import INTERIOR
from jaxcone.backend.choice import serial
from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.kkt.sparse import SparseSolver
from tests.common import each, pick, stack
from tests.solve import checks
from tests.sparse.programs import Family

FAMILIES = {
    "linear": Family(0, ["eq", "lin"], n=60, density=0.05),
    "second-order": Family(1, ["eq", "soc", "long"], n=60, density=0.05),
    "semidefinite": Family(2, ["lin", "pair", "psd"], n=60, density=0.05),
}
REDUNDANT = Family(7, ["eq", "lin"], n=60, density=0.05, redundant=True)
OTHER = Family(6, ["eq", "lin", "soc"], n=80, density=0.05)
LINEAR, COUNT = FAMILIES["linear"], 37
solve_all = jax.jit(jax.vmap(jc.solve))


def batch_of(family, curvature=1.0):
    programs, answers = zip(*(family.planted(seed, curvature) for seed in range(COUNT)), strict=True)
    return stack(programs), np.stack(answers)


def close(found, expected, tol):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=tol, rtol=tol)


def test_the_families_are_large_enough_for_the_sparse_solver():
    for family in (*FAMILIES.values(), REDUNDANT, OTHER):
        with serial(True):
            assert isinstance(analyse(jax.eval_shape(jc.prepare, family.sparse(family.planted(0)[0]))), SparseSolver)


@pytest.mark.parametrize("curvature", [1.0, 1e-4, 0.0])
@pytest.mark.parametrize("name", FAMILIES)
def test_planted_answers_are_found(name, curvature):
    batch, x = batch_of(FAMILIES[name], curvature)
    result = solve_all(FAMILIES[name].sparse(batch))
    assert result.ok.all()
    close(result.value, np.einsum("bi,bij,bj->b", x, batch.P, x) / 2 + np.sum(batch.c * x, 1), 1e-7)
    if curvature == 1:
        close(result.x, x, 1e-7)


def test_another_pattern():
    program, x = OTHER.planted(0)
    result = jc.solve(OTHER.sparse(program))
    checks.assert_optimal(program, result, 1e-6)
    close(result.x, x, 5e-4)


def test_failures_get_their_certificates_and_disturb_no_neighbour():
    batch, _ = batch_of(LINEAR)
    before = solve_all(LINEAR.sparse(batch))
    batch.b["lin"][0, 0, 0] = -1
    batch.P[1], batch.c[1, -1] = 0, 1
    batch.A["eq"][2], batch.P[3] = np.nan, -batch.P[3]
    batch.b["lin"][4, 1, 0] = np.inf
    result = solve_all(LINEAR.sparse(batch))
    checks.assert_infeasible(pick(batch, 0), pick(result, 0))
    checks.assert_unbounded(pick(batch, 1), pick(result, 1))
    assert result.status[2:5].tolist() == [jc.Status.INVALID_INPUT, jc.Status.INVALID_INPUT, jc.Status.SOLVED]
    close(result.x[4], before.x[4], 1e-5)
    np.testing.assert_array_equal(result.x[5:], before.x[5:])


def test_redundant_equalities_and_bad_scales():
    programs, values = [], []
    for seed in range(COUNT):
        (program, x), rng = REDUNDANT.planted(seed, curvature=seed % 2), np.random.default_rng(seed)
        columns = 10 ** rng.uniform(-3, 3, len(x))
        rows = {key: 10 ** rng.uniform(-1, 4, leaf.shape) for key, leaf in program.b.items()}
        A = {key: rows[key][..., None] * leaf * columns for key, leaf in program.A.items()}
        b = {key: rows[key] * leaf for key, leaf in program.b.items()}
        programs.append(jc.Program(program.c * columns, A, b, program.cone, program.P * np.outer(columns, columns)))
        values.append(x @ program.P @ x / 2 + program.c @ x)
    result = solve_all(REDUNDANT.sparse(stack(programs)))
    assert result.ok.all()
    close(result.value, np.array(values), 1e-6)


def loss(program, **options):
    result = INTERIOR(program, tol=1e-11, **options)
    duals = sum(jnp.sum(jnp.cos(leaf.real)) for leaf in jax.tree.leaves((result.s, result.y)))
    return jnp.sum(jnp.sin(result.x)) + result.value + duals


@pytest.mark.parametrize("name", FAMILIES)
def test_every_stored_value_gets_the_dense_gradient(name):
    family, gradients = FAMILIES[name], jax.jit(jax.vmap(jax.grad(loss)))
    batch = pick(batch_of(family)[0], slice(8))
    close(gradients(family.sparse(batch)), family.sparse(gradients(batch)), 2e-4)


def test_forward_and_second_derivatives_with_shared_matrices():
    program, costs = LINEAR.planted(0)[0], np.random.default_rng(0).normal(size=(5, LINEAR.n))

    def curve(t, form):
        A = {key: leaf + t * leaf**2 for key, leaf in program.A.items()}
        shared = form(dataclasses.replace(program, A=A, P=(1 + t) * program.P))
        return jax.vmap(lambda c: loss(dataclasses.replace(shared, c=shared.c + c / 100)))(costs).sum()

    def slope_and_curvature(form):
        return jax.jit(lambda t: jax.jvp(jax.grad(lambda t: curve(t, form)), (t,), (1.0,)))(0.0)

    close(slope_and_curvature(LINEAR.sparse), slope_and_curvature(lambda dense: dense), 1e-6)


def test_a_redundant_equality_has_the_dense_derivative():
    program, _ = REDUNDANT.planted(0)

    def jacobian(program):
        return jax.jit(jax.jacrev(lambda c: INTERIOR(dataclasses.replace(program, c=c), tol=1e-11).x))(program.c)

    close(jacobian(REDUNDANT.sparse(program)), jacobian(program), 1e-6)


def test_smoothing_and_its_gradient():
    family = FAMILIES["second-order"]
    program, smoothed = family.planted(0)[0], jax.jit(jax.value_and_grad(lambda p: loss(p, smoothing=0.1)))
    value, gradient = smoothed(program)
    close(smoothed(family.sparse(program)), (value, family.sparse(gradient)), 1e-6)


def test_a_warm_start_saves_steps():
    family = FAMILIES["second-order"]
    program = family.planted(0)[0]
    cold, moved = INTERIOR(program), dataclasses.replace(program, c=program.c + 1e-3)
    warm = INTERIOR(family.sparse(moved), start=cold)
    assert warm.ok and warm.steps <= 3 < cold.steps
    close(warm.value, INTERIOR(moved).value, 1e-7)


@pytest.mark.parametrize("name", ["second-order", "semidefinite"])
def test_float32(name):
    batch, x = batch_of(FAMILIES[name])
    batch = jax.tree.map(np.float32, batch)
    result = solve_all(FAMILIES[name].sparse(batch))
    assert result.ok.all() and result.x.dtype == np.float32
    close(result.x, x, 0.05)


def test_float32_gradients():
    def gradients(batch):
        return jax.jit(jax.vmap(jax.grad(lambda program: jnp.sum(jnp.sin(jc.solve(program).x)))))(batch)

    batch, answers = batch_of(LINEAR)
    found = gradients(LINEAR.sparse(jax.tree.map(np.float32, batch)))
    for program, x, gradient in zip(each(batch), answers, found.c, strict=True):
        rows = np.vstack([program.A["eq"], program.A["lin"][:, 1]])
        system = np.block([[program.P, rows.T], [rows, np.zeros((7, 7))]])
        close(gradient, -np.linalg.solve(system, np.append(np.cos(x), np.zeros(7)))[:-7], 1e-2)


def test_sparse_hermitian_rows_are_those_of_the_dense_program():
    family = Family(2, ["lin", "herm"], density=0.1)
    program, x = family.planted(0)

    @jax.jit
    def products(program):
        problem = jc.prepare(program)
        return problem.A.apply(x), problem.A.adjoint(problem.b), problem.b

    close(products(family.sparse(program)), products(program), 1e-12)


def test_a_working_set_takes_sparse_rows():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(600, 5)) * (rng.random((600, 5)) < 0.4)
    program = jc.Program(rng.normal(size=5), A, np.ones(600), jc.Nonnegative(), np.eye(5) / 10)
    sparse = dataclasses.replace(program, A=jc.Sparse(A), P=jc.Sparse(program.P))
    result = jc.solve(sparse, method=jc.methods.WorkingSet())
    assert result.ok
    np.testing.assert_allclose(program.P @ result.x + program.c + result.y @ A, 0, atol=1e-6)
    assert (A @ result.x).max() < 1 + 1e-6 and result.y.min() >= 0 and result.y @ (1 - A @ result.x) < 1e-6
