"""`ActiveSet`, `Splitting`, the polish and `setup`, against planted answers and the interior point."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

import jaxcone as jc
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.reliability import INTERIOR, SHARED, awkward
from jaxcone.conic.choice import first_method, shapes_of
from jaxcone.conic.standard_form import checked
from jaxcone.methods import ActiveSet, Splitting
from tests.common import each, pick, stack
from tests.solve import checks

CONE = {"eq": jc.Zero(), "lin": jc.Nonnegative()}
by_active_set = jax.jit(jax.vmap(lambda program, start=None: jc.solve(program, method=ActiveSet(), start=start)))


def vertex(seed, n=6, m=14, matrices=None, tight=None, ties=True):
    """A QP and its x. An equality is redundant, two rows are equal, and many may be tight, some with a dual of 0."""
    rng, own = np.random.default_rng(seed), np.random.default_rng(seed if matrices is None else matrices)
    root, E, A = own.normal(size=(n, n)), own.normal(size=(3, n)), own.normal(size=(m, n))
    E[2], A[1], P = E[0] + E[1], A[0], root @ root.T / n + np.eye(n)
    x, is_tight = rng.normal(size=n), rng.random(m) < (tight or rng.random())
    is_tight[:2] = is_tight[0] and ties
    y, s = is_tight * rng.random(m) * (rng.random(m) < (0.8 if ties else 1)), ~is_tight * rng.uniform(0.1, 1, m)
    s[-1] = s[-1] if is_tight[-1] else np.inf
    c = -P @ x - y @ A - rng.normal(size=3) @ E
    return jc.Program(c, {"eq": E, "lin": A}, {"eq": E @ x, "lin": A @ x + s}, CONE, P), x


def vertices(count):
    programs, answers = zip(*map(vertex, range(count)), strict=True)
    return stack(programs), np.stack(answers)


def sharing(count):
    programs, answers = zip(
        *(vertex(seed, 30, 70, matrices=0, tight=0.1, ties=False) for seed in range(count)), strict=True
    )
    return dataclasses.replace(stack(programs), A=programs[0].A, P=programs[0].P), np.stack(answers)


def test_the_active_set_is_exact_on_degenerate_programs():
    batch, x = vertices(200)
    result = by_active_set(batch)
    assert result.ok.all() and result.steps.max() < 30
    np.testing.assert_allclose(result.x, x, atol=1e-9)


def test_the_active_set_proves_infeasibility_and_admits_a_singular_objective():
    batch, _ = vertices(200)
    batch.A["lin"][:100, 3], batch.b["lin"][:100, 3] = -batch.A["lin"][:100, 2], -batch.b["lin"][:100, 2] - 0.01
    batch.b["lin"][:, -1] = np.minimum(batch.b["lin"][:, -1], 50)
    batch.b["eq"][100:150, 2] += 0.01
    thin = np.random.default_rng(0).normal(size=(50, 6, 5))
    batch.P[150:] = thin @ thin.mT
    result = by_active_set(batch)
    for program, found in zip(each(batch)[:150], each(result), strict=False):
        checks.assert_infeasible(program, found)
    assert np.mean(result.status[150:] == jc.Status.INACCURATE) > 0.9 and np.isfinite(result.x).all()


def test_the_active_set_starts_from_any_earlier_result():
    programs, x = zip(*(vertex(seed, tight=0.1) for seed in range(200)), strict=True)
    batch = stack(programs)
    cold = by_active_set(batch)
    warm, wrong = by_active_set(batch, cold), by_active_set(batch, pick(cold, slice(None, None, -1)))
    assert warm.ok.all() and wrong.ok.all() and np.mean(warm.steps == 0) > 0.95 and cold.steps.min() >= 2
    np.testing.assert_allclose([warm.x, wrong.x], [x, x], atol=1e-9)


@pytest.mark.parametrize("method", [None, Splitting()], ids=["default", "Splitting"])
def test_x_is_exact_on_every_cone(method):
    programs, answers = zip(*map(checks.planted, range(100)), strict=True)
    result = jax.jit(jax.vmap(partial(jc.solve, method=method)))(stack(programs))
    assert result.ok.all()
    np.testing.assert_allclose(result.x, [answer[0] for answer in answers], atol=1e-8)


def test_splitting_solves_a_linear_program():
    batch = APPLICATIONS["shortest_path"](np.random.default_rng(0), 1, 4).program()[0]
    program = dataclasses.replace(batch, c=batch.c[0], b=pick(batch.b, 0))
    result = jc.solve(program, method=Splitting(), history=3)
    assert result.ok and result.history["penalty"][0] > 0
    np.testing.assert_allclose(result.value, INTERIOR(program).value, rtol=1e-7)


def test_a_batch_that_shares_its_matrices_is_split_and_its_failures_are_handed_on():
    batch, x = sharing(70)
    batch.b["eq"][0, 2] += 1
    batch.c[1, 0] = np.nan
    result = jax.jit(jax.vmap(jc.solve, (SHARED,)))(batch)
    assert result.status[:2].tolist() == [jc.Status.INFEASIBLE, jc.Status.INVALID_INPUT] and result.ok[2:].all()
    assert np.median(result.steps) == 1
    errors = np.abs(result.x - x).max(1)[2:]
    assert errors.max() < 1e-7


def test_the_gradient_of_a_shared_matrix_is_the_sum():
    batch, _ = sharing(40)
    batch.c[0, 0] = np.nan
    batch.b["lin"][:] += 0.01

    def loss(program):
        return jnp.sum(jnp.sin(jax.vmap(jc.solve, (SHARED,))(program).x))

    def one(c, b):
        program = dataclasses.replace(batch, c=c, b=b)
        return jax.grad(lambda p: jnp.sum(jnp.sin(jc.solve(p, method=jc.methods.InteriorPoint()).x)))(program)

    found, apart = jax.jit(jax.grad(loss))(batch), jax.jit(jax.vmap(one))(batch.c, batch.b)
    np.testing.assert_allclose(found.P, apart.P.sum(0), atol=1e-6)
    np.testing.assert_allclose(found.A["lin"][2:], apart.A["lin"].sum(0)[2:], atol=1e-6)


def test_the_default_solves_all_that_the_interior_point_does():
    batch = awkward(np.random.default_rng(0), 1000, 6, 14, shared=False)
    ours, theirs = (jax.jit(jax.vmap(call))(batch) for call in (jc.solve, INTERIOR))
    proved = theirs.status <= jc.Status.UNBOUNDED
    assert set(theirs.status[proved].tolist()) == {1, 2, 3}
    np.testing.assert_array_equal(ours.status[proved], theirs.status[proved])
    np.testing.assert_allclose(ours.value[proved], theirs.value[proved], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "sharing", "expected"),
    [
        ("safety_filter", 1, ActiveSet()),
        ("qp_layer", 1, ActiveSet()),
        ("qp_layer", 512, ActiveSet()),
        ("mpc_large", 128, None),
        ("mpc_small", None, Splitting()),
        ("portfolio", 128, None),
        ("shortest_path", 256, None),
    ],
)
def test_the_choice(name, sharing, expected):
    batch, axes = APPLICATIONS[name](np.random.default_rng(0), size=1).program()
    program = dataclasses.replace(
        batch, c=batch.c[0], b=pick(batch.b, 0), A=batch.A if axes.A is None else pick(batch.A, 0)
    )
    assert first_method(shapes_of(checked(program)), sharing) == expected


def test_setup_runs_under_scan_and_grad():
    batch, _ = sharing(5)
    program = dataclasses.replace(batch, c=batch.c[0], b={"eq": batch.b["eq"][0], "lin": batch.b["lin"][0] + 0.01})

    def rollout(weight, pushes, prepared):
        scaled = dataclasses.replace(program, P=weight * program.P)
        solver = jc.setup(scaled)

        def step(last, push):
            c = program.c + push + last.x / 100
            now = solver.solve(c=c, start=last) if prepared else INTERIOR(dataclasses.replace(scaled, c=c), tol=1e-12)
            return now, (now.x, now.steps)

        x, steps = jax.lax.scan(step, INTERIOR(program), pushes)[1]
        return jnp.sum(jnp.sin(x)), steps

    pushes = np.random.default_rng(0).normal(size=(4, 30)) / 100
    found, expected = (jax.value_and_grad(rollout, (0, 1), has_aux=True)(1.0, pushes, flag) for flag in (True, False))
    assert found[0][1].max() <= 2
    for a, b in zip((found[0][0], *found[1]), (expected[0][0], *expected[1]), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def test_a_setup_is_a_pytree_that_keeps_what_is_left_out():
    (program, x), (other, moved) = (vertex(seed, matrices=9, tight=0.1, ties=False) for seed in (0, 1))
    solver, call = jc.setup(program), jax.jit(lambda solver, vectors: solver.solve(**vectors))
    np.testing.assert_allclose(call(solver, {}).x, x, atol=1e-9)
    result = call(solver, {"c": other.c, "b": other.b, "offset": 1.0})
    np.testing.assert_allclose(result.value, moved @ other.P @ moved / 2 + other.c @ moved + 1)
    with pytest.raises(ValueError, match=r"b\['lin'\]: got shape \(3,\), expected \(14,\)"):
        solver.solve(b={"eq": np.zeros(3), "lin": np.zeros(3)})
    with pytest.raises(ValueError, match=r"c: got shape \(2,\), expected \(6,\)"):
        solver.solve(c=np.zeros(2))
    assert call(jc.setup(dataclasses.replace(program, P=-program.P)), {}).status == jc.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("method", "program", "message"),
    [
        (ActiveSet(), dataclasses.replace(vertex(0)[0], P=None), r"no P; InteriorPoint\(\), Splitting\(\)"),
        (ActiveSet(), checks.planted(0)[0], r"curved cone; InteriorPoint\(\), Splitting\(\)"),
        (Splitting(), checks.planted(0, ["eq"])[0], r"InteriorPoint\(\)"),
        (jc.methods.Perceptron(), vertex(0)[0], "InteriorPoint.*ActiveSet.*Splitting"),
    ],
)
@pytest.mark.parametrize("call", [jc.solve, jc.setup])
def test_a_method_that_cannot_solve_a_program_names_those_that_can(call, method, program, message):
    with pytest.raises(TypeError, match=message):
        call(program, method=method)


def test_degenerate_programs_have_the_derivatives_of_their_active_rows():
    """An equality is redundant, two rows are equal and one is off, so only x has a derivative."""
    programs = [vertex(seed, tight=0.15, ties=False)[0] for seed in range(40)]

    def jacobian(program):
        return jax.jacrev(lambda c: jc.solve(dataclasses.replace(program, c=c)).x)(program.c), jc.solve(program).s

    found, slacks = jax.device_get(jax.jit(jax.vmap(jacobian))(stack(programs)))
    for program, got, s in zip(programs, found, slacks["lin"], strict=True):
        Z = null_space(np.vstack([program.A["eq"], program.A["lin"][(s < 1e-7) & (program.b["lin"] < np.inf)]]))
        np.testing.assert_allclose(got, -Z @ np.linalg.solve(Z.T @ program.P @ Z, Z.T), atol=1e-7)


def test_a_vertex_that_one_row_explains_still_has_no_derivative_in_the_cost():
    """(1, 1) projects on to the corner of x ≤ 0 and stays there as it moves, though x₁ + x₂ ≤ 0 alone would stop it."""

    def nearest(point):
        return jc.solve(jc.Program(-point, [[1.0, 1], [1, 0], [0, 1]], np.zeros(3), jc.Nonnegative(), np.eye(2))).x

    np.testing.assert_allclose(jax.jacfwd(nearest)(np.ones(2)), 0, atol=1e-6)
