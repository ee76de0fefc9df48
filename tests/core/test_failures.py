"""What `raise_if_failed` says of a program or a model that failed."""

import dataclasses
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.common import each, stack


def message(result):
    with pytest.raises(jc.SolveError) as caught:
        result.raise_if_failed()
    return str(caught.value)


def test_each_fault_of_a_program_is_named():
    def instance(P=1.0, c=1.0, offset=0.0, A=1.0, b=1.0, apex=1.0, alpha=0.5, tol=1e-8, smoothing=0.0):
        matrices = {"box": np.array([[1.0], [A]]), "mean": np.array([[0.0], [0.0], [1.0]])}
        limits = {"box": np.array([np.inf, b]), "mean": np.array([apex, 1.0, 0.0])}
        cone = {"box": jc.Nonnegative(), "mean": jc.Power(alpha)}
        return jc.Program(np.array([c]), matrices, limits, cone, np.array([[P]]), offset), tol, smoothing

    cases = [
        ({"P": np.nan}, "NaN or an infinity in its quadratic term, P"),
        ({"P": -1.0}, "the objective is not convex"),
        ({"P": -1.0, "c": np.inf}, "NaN or an infinity in its linear term, c"),
        ({"offset": np.nan}, "constant term, offset"),
        ({"A": np.inf}, "A['box']"),
        ({"b": -np.inf}, "b['box']"),
        ({"apex": np.inf}, "b['mean']"),
        ({"alpha": 1.5}, "parameter of cone['mean']"),
        ({"tol": -1.0}, "tol is negative"),
        ({"smoothing": np.nan}, "smoothing is negative"),
    ]
    solve = jax.vmap(lambda program, tol, smoothing: jc.solve(program, tol=tol, smoothing=smoothing))
    batch = solve(*stack([instance(), *(instance(**change) for change, _ in cases)]))
    good, *bad = each(batch)
    assert good.ok and "fault" not in repr(good)
    for result, (_, words) in zip(bad, cases, strict=True):
        assert words in message(result)
    assert "NaN" not in message(bad[1])
    heading, *lines = message(batch).splitlines()
    assert heading.startswith("INVALID_INPUT in 10 of 11 instances")
    assert lines == [f"  Instance {k + 1}: {message(bad[k]).removeprefix('INVALID_INPUT: ')}" for k in range(3)]


def test_a_model_names_its_objective_its_constraints_and_its_unknowns():
    def model(curvature, price, least, cap):
        def constraints(z):
            return {
                "budget": jc.equal(z["w"].sum(), 1),
                "floor": jc.at_least(z["w"], least),
                "spare": jc.at_most(z["t"][1], cap),
            }

        like = {"w": jnp.zeros(4), "t": jnp.zeros(2)}
        return jc.maximize(
            lambda z: curvature * ((z["w"] ** 2).sum() + z["t"][0] ** 2) + price * z["t"][1], constraints, like=like
        )

    rows = [(1, 1, 0, 1), (-1, np.nan, 0, 1), (-1, 1, np.nan, 1), (-1, 1, 0.5, 1), (-1, 2, 0, np.inf), (-1, 1, 0, 1)]
    batch = jax.jit(jax.vmap(model))(*np.array(rows, float).T)
    convex, price, floor, infeasible, unbounded = map(message, each(batch)[:5])
    assert convex.startswith("INVALID_INPUT: the objective is not concave") and "NaN" not in convex
    assert "the objective has a NaN" in price and "the constraint ['floor'] has a NaN" in floor
    assert "['budget'] = " in infeasible and re.search(r"y\['floor'\]\[\d\] = .* and 1 more", infeasible)
    assert "spare" not in infeasible
    assert unbounded.splitlines()[1:] == ["  x['t'][1] = 0.5"]
    nested = message(jax.tree.map(lambda leaf: np.reshape(leaf, (2, 3, *leaf.shape[1:])), batch))
    assert "Instance (1, 1): the objective improves" in nested and "\n    x['t'][1] = 0.5" in nested


def test_matrices_in_other_forms_are_named():
    def solve(entry):
        A = jc.Sparse(np.eye(2, dtype=bool), jnp.array([1.0, entry])), jc.LinearMap(lambda x: x + entry - 1, 2)
        program = jc.Program(np.ones(2), A, (np.ones(2),) * 2, (jc.Nonnegative(),) * 2)
        return jc.solve(program, max_steps=0)

    sparse, shifted = map(message, each(jax.jit(jax.vmap(solve))(np.array([np.nan, 2.0]))))
    assert "A[0]" in sparse and "a LinearMap is not 0 at 0" in shifted


def test_long_and_complex_certificates_are_cut_short():
    y = [np.array([[0, 2j], [-2j, 0]]) * (10 - k) for k in range(10)] + [np.zeros(0), np.full(2, 1e-12)]
    lines = message(jc.Solution(np.int32(jc.Status.INFEASIBLE), 0, None, 0, np.zeros(1), y, y, 0, 0, 0)).splitlines()
    assert lines[1].startswith("  y[0][0, 1] = 0+20j, y[0][1, 0] = ")
    assert len(lines) == 10 and lines[-1] == "  and 2 more with smaller entries"


def test_a_result_that_tells_no_cause_gives_the_general_advice():
    _, stored = pickle.loads((Path(__file__).parents[1] / "promises/stored/program-0.1.0.pickle").read_bytes())
    assert jax.tree.structure(jax.tree.map(np.asarray, stored)) == jax.tree.structure(stored)
    assert "a value that is not allowed" in message(dataclasses.replace(stored, status=np.int32(6)))

    def traced(y):
        assert "The certificate shows" in message(dataclasses.replace(stored, status=np.int32(2), y=y))

    jax.eval_shape(traced, stored.y)
