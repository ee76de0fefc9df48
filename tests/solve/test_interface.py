"""What `solve` accepts and refuses, and how it composes with JAX."""

import dataclasses
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcone as jc
from experiments.benchmarks.application_workloads import APPLICATIONS
from jaxcone.conic.problem import Point
from jaxcone.conic.verification import verify

CONE = {"lin": jc.Nonnegative(), "psd": jc.PSD()}
GOOD = jc.Program(
    np.ones(2), {"lin": -np.eye(2), "psd": np.zeros((3, 3, 2))}, {"lin": np.ones(2), "psd": np.eye(3)}, CONE
)


def nearest(point, bound):
    return jc.Program(-point, np.eye(2), bound, jc.Nonnegative(), P=np.eye(2))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"c": np.ones((2, 2))}, ValueError, r"c: got shape \(2, 2\), expected \(n,\)"),
        ({"c": np.ones(3)}, ValueError, r"A\['lin'\]: got shape \(2, 2\), expected \(2, 3\)"),
        ({"c": np.ones(2) * 1j}, TypeError, "c: got dtype complex128, expected real"),
        ({"c": "costs"}, TypeError, "c: got str"),
        ({"P": np.ones(2)}, ValueError, r"P: got shape \(2,\), expected \(2, 2\)"),
        ({"P": sparse.eye(3)}, ValueError, r"P: got shape \(3, 3\), expected \(2, 2\)"),
        ({"offset": np.ones(2)}, ValueError, "offset: got shape"),
        ({"b": {"lin": np.ones(2)}}, ValueError, "b: got the structure"),
        (
            {"b": {**GOOD.b, "psd": np.ones((3, 2))}},
            ValueError,
            r"b\['psd'\]: got shape \(3, 2\), expected \(..., k, k\)",
        ),
        ({"b": {**GOOD.b, "lin": np.ones(2) * 1j}}, TypeError, r"b\['lin'\]: got dtype complex"),
        ({"A": {**GOOD.A, "lin": [[1, 2], [3]]}}, TypeError, r"A\['lin'\]: got list"),
        ({"A": {**GOOD.A, "psd": np.ones((3, 3))}}, ValueError, r"A\['psd'\]: got shape \(3, 3\)"),
        ({"cone": {**CONE, "psd": jc.PSD}}, TypeError, r"cone\['psd'\]: got the class PSD"),
        ({"maximize": "yes"}, TypeError, "maximize"),
    ],
)
def test_a_mistake_in_the_program_raises_while_tracing_and_names_the_leaf(change, error, words):
    with pytest.raises(error, match=words):
        jax.eval_shape(lambda: jc.solve(dataclasses.replace(GOOD, **change)))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": jc.methods.Perceptron()}, TypeError, r"solve cannot use Perceptron.*InteriorPoint\(\)"),
        ({"method": jc.methods.InteriorPoint}, TypeError, "not an instance"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_steps": 1.5}, ValueError, "max_steps"),
        ({"smoothing": -1}, ValueError, "smoothing"),
        ({"smoothing": np.ones(2)}, ValueError, "smoothing: got shape"),
        ({"start": "warm"}, TypeError, "start: got str"),
        ({"start": np.ones(7)}, ValueError, "start: got shape"),
        ({"history": 0}, ValueError, "history"),
    ],
)
def test_a_mistake_in_the_options_raises(options, error, words):
    with pytest.raises(error, match=words):
        jc.solve(GOOD, **options)


def test_nested_and_partial_vmap_inside_scan_trace_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(points, bounds):
        grid = jax.vmap(jax.vmap(lambda p, b: jc.solve(nearest(p, b)).x, (0, None)), (None, 0))
        return jax.lax.scan(lambda _, shift: (None, grid(points + shift, bounds)), None, jnp.arange(2.0))[1]

    for seed in range(2):
        rng = np.random.default_rng(seed)
        points, bounds = rng.integers(-3, 3, (3, 2)) + 0.5, rng.integers(-3, 3, (4, 2)) * 1.0
        expected = np.minimum(points + np.arange(2)[:, None, None, None], bounds[:, None])
        np.testing.assert_allclose(run(points, bounds), expected, atol=1e-6)


def test_the_program_does_not_grow_with_the_batch_or_with_a_stack_of_cones():
    def size(batch, cones):
        program = jc.Program(
            np.ones((batch, 3)), np.ones((batch, cones, 3, 3)), np.ones((batch, cones, 3)), jc.SecondOrder()
        )
        with jc.backend("xla"):
            return jax.jit(jax.vmap(jc.solve)).lower(program).as_text().count("\n")

    assert size(500, 2000) <= size(5, 50)


def operations(jaxpr):
    """How many there are, with those of every loop, branch and call."""
    inner = [getattr(value, "jaxpr", value) for eqn in jaxpr.eqns for value in jax.tree.leaves(eqn.params, is_traced)]
    return len(jaxpr.eqns) + sum(operations(getattr(each, "jaxpr", each)) for each in inner if hasattr(each, "eqns"))


def is_traced(value):
    return hasattr(value, "jaxpr") or hasattr(value, "eqns")


@pytest.mark.parametrize(
    ("name", "for_solve", "for_gradient"),
    [("qp_layer", 4100, 7250), ("mpc_small", 4300, 9150), ("landing", 5400, 12000), ("entropy", 5700, 12200)],
)
def test_the_traced_program_keeps_to_its_budget(name, for_solve, for_gradient):
    """A first call takes about 0.3 ms for each operation. Raise a budget only for a gain that is worth the wait."""
    program, axes = APPLICATIONS[name](np.random.default_rng(0), size=2).program(dense=name == "qp_layer")
    solve = jax.vmap(jc.solve, (axes,))
    sizes = [operations(jax.make_jaxpr(f)(program).jaxpr) for f in (solve, jax.grad(lambda p: solve(p).x.sum()))]
    assert for_solve / 2 < sizes[0] <= for_solve and sizes[1] <= for_gradient, sizes


def test_the_steps_of_a_method_can_be_taken_by_hand():
    method, problem = jc.methods.InteriorPoint(), jc.prepare(nearest(np.array([2.0, 0.0]), np.ones(2)))
    state, step = jax.jit(method.init)(problem), jax.jit(method.step)
    for _ in range(20):
        state = step(problem, state)
        if (status := method.done(problem, state)) != jc.methods.RUNNING:
            break
    assert status == jc.Status.SOLVED
    np.testing.assert_allclose(method.answer(problem, state, status).x, [1, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("x", "s", "y", "claim", "earned"),
    [
        ([1, 0], [0, 1], [1, 0], "SOLVED", "SOLVED"),
        ([1.001, 0], [0, 1], [0.999, 0], "SOLVED", "INACCURATE"),
        ([2, 0], [-1, 1], [0, 0], "SOLVED", "INACCURATE"),
        ([1, 1], [0, 0], [1, -1], "SOLVED", "INACCURATE"),
        ([np.nan, 0], [0, 1], [1, 0], "SOLVED", "INACCURATE"),
        ([0, 0], [1, 1], [2, 0], "MAX_STEPS", "MAX_STEPS"),
        ([0, 0], [0, 0], [-1, 0], "INFEASIBLE", "INACCURATE"),
        ([1, 0], [0, 0], [0, 0], "UNBOUNDED", "INACCURATE"),
    ],
)
def test_a_claim_that_does_not_hold_is_refused(x, s, y, claim, earned):
    problem = jc.prepare(nearest(np.array([2.0, 0.0]), np.ones(2)))
    verdict = jax.jit(verify)(problem, Point(*np.array([x, s, y], float)), np.int32(jc.Status[claim]))
    assert verdict.status == jc.Status[earned]


def test_importing_changes_no_setting_and_starts_no_backend():
    # Asking for a platform that does not exist makes any start of a backend raise.
    code = """
import jax
jax.config.update("jax_platforms", "absent")
before = dict(jax.config.values)
import jaxcone, jaxcone.cli, jaxcone.interop.optax
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
