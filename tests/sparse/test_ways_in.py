"""Files, converters, the command and CVXPY keep sparsity, and give what they give with dense data."""

import dataclasses
import json
from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import sparse

import jaxcone as jc
from jaxcone.cli import main
from jaxcone.exchange.solving import solve_once
from jaxcone.interop.clarabel import from_clarabel, to_clarabel
from jaxcone.interop.cvxpy import JaxconeSolver, layer
from jaxcone.interop.scs import from_scs, solution_to_scs, to_scs
from tests.io.samples import PROGRAMS, assert_same, clarabel_solve, mat_bytes, sedumi
from tests.sparse.programs import CONES, Family

FAMILY = Family(0, CONES)


def made_dense(program):
    assert all(isinstance(leaf, jc.Sparse) for leaf in program.A.values())
    A = {key: leaf.to_scipy().toarray().reshape((*np.shape(program.b[key]), -1)) for key, leaf in program.A.items()}
    return dataclasses.replace(program, A=A, P=program.P and program.P.to_scipy().toarray())


def box(n):
    """The point of [0, 1]ⁿ nearest to `target`, whose dense matrices would take 24n² bytes."""
    target, eye = np.linspace(-1, 2, n), sparse.eye_array(n)
    A, b = sparse.vstack([eye, -eye]), np.repeat([1.0, 0], n)
    return jc.Program(-target, A, b, jc.Nonnegative(), eye), np.clip(target, 0, 1)


@pytest.mark.parametrize("name", [*PROGRAMS, "a.mat"])
def test_files(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(PROGRAMS[name].encode() if name in PROGRAMS else mat_bytes(sedumi()))
    assert_same(made_dense(jc.io.read(path, sparse=True)), jc.io.read(path))


def test_converters():
    dense = FAMILY.planted(0)[0]
    (data, cone), flat = to_scs(FAMILY.sparse(dense)), to_clarabel(FAMILY.sparse(dense))
    for key in "AP":
        np.testing.assert_allclose(data[key].toarray(), to_scs(dense)[0][key].toarray(), atol=1e-14)
    assert_same(made_dense(from_scs(data, cone, sparse=True)), from_scs(data, cone), 1e-14)
    assert_same(made_dense(from_clarabel(*flat, sparse=True)), from_clarabel(*flat), 1e-14)


def test_converters_differentiate_stored_values():
    data, cone = to_scs(Family(0, ["lin", "pair"]).planted(0)[0])
    A = jc.Sparse(data["A"])

    def value(A):
        result = jc.solve(from_scs(data | {"A": A}, cone, sparse=True), method=jc.methods.InteriorPoint())
        return result.value, result

    found, result = jax.jit(jax.grad(value, has_aux=True))(A)
    flat = solution_to_scs(result, cone)  # By the envelope theorem, the gradient is y xᵀ.
    np.testing.assert_allclose(found.values, flat["y"][A.pattern.rows] * flat["x"][A.pattern.columns], atol=1e-6)


@pytest.mark.parametrize("singular", [False, True])
def test_written_cbf_has_the_same_value(tmp_path, singular):
    program = FAMILY.planted(0)[0]
    if singular:
        program = dataclasses.replace(
            box(6)[0], P=sparse.block_diag([np.ones((3, 3)), np.zeros((1, 1)), sparse.eye(2)])
        )
    jc.io.write_cbf(tmp_path / "a.cbf", program if singular else FAMILY.sparse(program))
    again = jc.io.read(tmp_path / "a.cbf", sparse=True)
    np.testing.assert_allclose(clarabel_solve(again)[0], clarabel_solve(program)[0], rtol=1e-6)


def test_an_objective_that_is_not_convex_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="not convex"):
        jc.io.write_cbf(tmp_path / "a.cbf", dataclasses.replace(box(2)[0], P=sparse.csr_array([[1.0, 2], [2, 1]])))


def test_the_command_solves_a_file_that_is_too_large_to_be_dense(tmp_path, capsys):
    program = dataclasses.replace(box(20_000)[0], P=None)
    jc.io.write_cbf(path := tmp_path / "box.cbf", program)
    with pytest.raises(ValueError, match="max_bytes"):
        jc.io.read(path)
    assert main(["solve", str(path), "--json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["value"], np.minimum(program.c, 0).sum(), rtol=1e-7)


@pytest.mark.parametrize(("n", "limit", "forms"), [(10, 1e9, "d"), (1000, 1e9, "sd"), (1000, 1e6, "s")])
def test_small_programs_are_made_dense_and_so_are_those_that_stall(n, limit, forms):
    program, seen = from_scs(*to_scs(box(n)[0]), sparse=True), []

    def solve(form, method, start):
        seen.append("s" if isinstance(form.P, jc.Sparse) else "d")
        return SimpleNamespace(status=jc.Status.INACCURATE if seen[-1] == "s" else jc.Status.SOLVED)

    result = solve_once(program, solve, method=jc.methods.InteriorPoint(), max_bytes=limit)
    assert (result.status == jc.Status.SOLVED) == ("d" in forms) and "".join(seen) == forms


def test_a_warm_start_and_a_common_shape_never_cost_an_answer():
    program, seen = from_scs(*to_scs(box(10)[0])), []
    blank = jc.Solution(jc.Status.SOLVED, 0, None, 0.0, program.c, program.b, program.b, 0.0, 0.0, 0.0)

    def solve(form, method, start):
        seen.append((len(form.c), start is not None))
        return dataclasses.replace(
            start or blank, status=jc.Status.SOLVED if seen[-1] == (10, False) else jc.Status.INACCURATE
        )

    assert solve_once(program, solve, method=None, max_bytes=1e9, start=blank).status == jc.Status.SOLVED
    assert seen == [(32, True), (32, False), (10, True), (10, False)]


def test_cvxpy_solves_a_long_trend_filter():
    signal, x = np.cumsum(np.random.default_rng(0).normal(size=8000)), cp.Variable(8000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + 5 * cp.norm1(cp.diff(x))), [x <= 3])
    value, point = problem.solve(solver=cp.CLARABEL), x.value
    np.testing.assert_allclose(problem.solve(solver=JaxconeSolver()), value, rtol=1e-7)
    np.testing.assert_allclose(x.value, point, atol=2e-2)


def test_a_layer_keeps_a_parametrised_pattern():
    """The least of ‖w∘x − t‖² over x ≥ 0 is at max(t, 0)/w."""
    n, rng = 400, np.random.default_rng(0)
    x, w, t = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    fit = layer(cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(w, x) - t)), [x >= 0]), [w, t], [x])
    weights, targets = rng.uniform(1, 2, n), rng.uniform(0.5, 1, (5, n)) * rng.choice([-1, 1], (5, n))
    assert len(fit.program(weights, targets[0], sparse=True).P.values) == n

    def total(weights):
        return jax.vmap(lambda target: fit(weights, target).variables[0])(targets).sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(weights)
    np.testing.assert_allclose(value, np.sum(np.maximum(targets, 0) / weights), rtol=1e-6)
    np.testing.assert_allclose(gradient, -np.maximum(targets, 0).sum(0) / weights**2, atol=1e-5)
