"""What users stored with a release still opens. Never write a file of `stored/` again: add one beside it."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxcone as jc
from jaxcone.cli import main
from jaxcone.interop.optax import multiplicative_weights
from tests.io.samples import clarabel_solve

STORED = Path(__file__).with_name("stored")
SQUARE, SIDES = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]]), np.array([1, 1, 0, 0])


def load(name):
    return pickle.loads((STORED / f"{name}-0.1.0.pickle").read_bytes())


def test_a_program_its_solution_and_its_file():
    """Maximise x + y + 1 with x = y, x ≤ 5, ‖(x, y)‖ ≤ 2 and [[1, x], [x, 1]] ⪰ 0."""
    program, solution = load("program")
    again = jc.solve(program, start=solution)
    assert solution.ok and again.ok and again.steps <= 1
    for result in (solution, again, jc.solve(jc.io.read(STORED / "program-0.1.0.cbf"))):
        np.testing.assert_allclose([*result.x, result.value], [1, 1, 3], atol=1e-6)


def test_settings():
    for text, stored in load("settings").items():
        fresh = eval(text)
        assert type(stored) is type(fresh) and repr(stored) == repr(fresh)
        assert jax.tree.structure(stored) == jax.tree.structure(fresh)


def test_results_of_the_square():
    results = load("results")
    assert all(result.ok and "SOLVED" in repr(result) for result in results.values())
    np.testing.assert_allclose(results["ball"].radius, 2**0.5)
    np.testing.assert_allclose(results["svm"].decision(SQUARE), 2 * SIDES - 1)
    np.testing.assert_array_equal(results["separate"].decision(SQUARE) > 0, SIDES)
    for result in results.values():
        assert jax.tree.structure(jax.tree.map(np.asarray, result)) == jax.tree.structure(result)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimators_fitted_to_the_square():
    svm, perceptron, ball = load("estimators")
    assert svm.predict(2 * SQUARE).tolist() == perceptron.predict(SQUARE).tolist() == SIDES.tolist()
    assert ball.predict([[0.0, 1.4], [0.0, 1.5]]).tolist() == [1, -1]


def test_an_optimiser_goes_on():
    """It had one loss of (1, 0), from equal weights and at a rate of 1."""
    params, state = load("optimizer")
    updates, _ = multiplicative_weights(jc.Nonnegative(), 1.0).update(np.array([1.0, 0.0]), state, params)
    np.testing.assert_allclose(optax.apply_updates(params, updates), np.exp([-2, 0]) / np.exp([-2, 0]).sum())


def test_the_parts_of_the_papers_and_the_converters():
    """The split program is min y with y ≥ 1 and y ≥ 2."""
    parts = load("parts")
    assert parts["bracket"].ok and parts["bracket"].primal_value <= 2 <= parts["bracket"].dual_value
    assert parts["verdict"].separated and parts["constants"] == jc.methods.RescaledPerceptron().constants(4)
    again = jc.primal_dual.recover_primal(parts["split"], np.array([0.0, 1.0]))
    np.testing.assert_allclose([parts["primal"].value, again.value], 2)
    assert type(parts["primal"]) is type(again) and parts["point"].y["nonnegative"] == 2


def test_runs_stopped_after_one_step_go_on():
    """Maximise x₁ over a regular 12-gon whose sides lie at distance 1. `curved` projects (2, 0) on to it."""
    problem, curved, runs = load("runs")
    for method, run in runs:
        state, step, done = run.state, jax.jit(method.step), jax.jit(method.done)
        for _ in range(5000):
            if (status := done(problem, state)) != jc.methods.RUNNING:
                break
            state = step(problem, state)
        assert status == jc.Status.SOLVED and abs(method.answer(problem, state, status).x[0] - 1) < 0.05
    method = jc.methods.InteriorPoint()
    run = jc.methods.iterate(method, curved, max_steps=50)
    np.testing.assert_allclose(method.answer(curved, run.state, run.status).x, [1, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["program", "parts", "runs"])
def test_what_was_stored_can_be_stored_again_and_read_by_a_fresh_process(name):
    script = "import pickle, sys; pickle.loads(pickle.dumps(pickle.load(open(sys.argv[1], 'rb'))))"
    subprocess.run([sys.executable, "-c", script, STORED / f"{name}-0.1.0.pickle"], check=True)


def test_a_sparse_program():
    """The point of the unit square that is nearest to (2, 0.5)."""
    program = load("sparse")
    assert program.P.pattern == jc.Sparse(np.eye(2)).pattern
    np.testing.assert_allclose(jc.solve(program).x, [1, 0.5], atol=1e-6)


def test_what_version_0_2_added():
    """Maximise x with exp(x) ≤ 2 and x ≤ 9^½ · 1^½, which is log 2."""
    stored = pickle.loads((STORED / "additions-0.2.0.pickle").read_bytes())
    for text, setting in stored["settings"].items():
        assert setting == eval(text)
    results = stored["solution"], jc.solve(stored["program"]), jc.solve(jc.io.read(STORED / "program-0.2.0.cbf"))
    np.testing.assert_allclose([result.value for result in results], np.log(2), atol=1e-7)
    assert not stored["diagnosis"].doubtful and stored["modelled"].x["x"] == pytest.approx(np.log(2))


def test_the_commands_output_keeps_its_fields(tmp_path, capsys):
    assert main(["solve", str(STORED / "program-0.2.0.cbf"), "--json", "-o", str(tmp_path / "new.sol")]) == 0
    old, new = json.loads((STORED / "result-0.2.0.json").read_text()), json.loads(capsys.readouterr().out)
    assert old.keys() <= new.keys() and new["x"] == pytest.approx(old["x"])
    old, new = (
        dict(line.rsplit(" ", 1) for line in path.read_text().splitlines())
        for path in (STORED / "result-0.2.0.sol", tmp_path / "new.sol")
    )
    assert old.keys() <= new.keys() and float(new["# value"]) == pytest.approx(float(old["# value"]))


def test_an_interior_point_that_0_2_0_stopped_goes_on():
    """Project (2, 0) on to a regular 12-gon whose sides lie at distance 1."""
    problem, method, run = pickle.loads((STORED / "run-0.2.0.pickle").read_bytes())
    state, step = run.state, jax.jit(method.step)
    assert state.iterate.sy == pytest.approx(state.iterate.point.s @ state.iterate.point.y)
    for _ in range(8):
        state = step(problem, state)
    np.testing.assert_allclose(method.answer(problem, state, jc.Status.SOLVED).x, [1, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["ActiveSet", "Splitting", "PDHG", "WorkingSet", "sparse", "warm"])
def test_every_method_that_0_2_0_started_goes_on(name):
    """The same projection, stored before the first step. The last two are interior points."""
    problem, method, run = jax.device_put(pickle.loads((STORED / "runs-0.2.0.pickle").read_bytes())[name])
    state, step, done = run.state, jax.jit(method.step), jax.jit(method.done)
    for _ in range(2000):
        if (status := done(problem, state)) != jc.methods.RUNNING:
            break
        state = step(problem, state)
        if hasattr(method, "due") and method.due(problem, state):
            state = jax.jit(method.interlude)(problem, state)
    assert status == jc.Status.SOLVED
    np.testing.assert_allclose(method.answer(problem, state, status).x, [1, 0], atol=1e-6)


def stored_layer(name):
    pytest.importorskip("cvxpy")
    return pickle.loads(pickle.dumps(pickle.loads((STORED / "layers-0.2.0.pickle").read_bytes())[name]))


@pytest.mark.parametrize(
    ("name", "values", "x", "value", "duals"),
    [
        # Maximise cᵀx with ‖x‖ ≤ r.
        ("plain", ([3.0, 4.0], 2.0), [1.2, 1.6], 10, [5]),
        # Minimise ‖(x₀, x₁, x₀ + x₁) − g‖² with x₀ + x₁ = 1.
        ("squares", ([2.0, 1.0, 0.0],), [1, 0], 3, [0]),
        # Maximise x₀ᵃ·x₁ with prices·x ≤ 1.
        ("geometric", (3.0, [0.5, 2.0]), [1.5, 0.125], 1.5**3 / 8, [4]),
    ],
)
def test_a_cvxpy_layer_solves(name, values, x, value, duals):
    result = stored_layer(name)(*map(np.array, values))
    assert result.ok
    np.testing.assert_allclose([*result.variables[0], result.value, *result.duals], [*x, value, *duals], atol=1e-6)


def test_cvxpy_layers_with_other_cones_or_none_give_their_programs():
    """The first is min tr CX − t with X ⪰ 0, tr X = 1 and t ≤ r^¼. The second is the least squares above, left free."""
    program = stored_layer("matrix").program(np.array([[2.0, 1.0], [1.0, 2.0]]), np.array(16.0))
    assert clarabel_solve(jax.device_get(program))[0] == pytest.approx(1 - 2, abs=1e-6)
    program = jax.device_get(stored_layer("free").program(np.array([2.0, 1.0, 0.0])))
    np.testing.assert_allclose(np.linalg.solve(program.P, -program.c), [1, 0], atol=1e-12)


def test_a_fresh_process_loads_cvxpy_only_for_a_stored_layer():
    pytest.importorskip("cvxpy")
    script = "import pickle, sys, jaxcone; assert 'cvxpy' not in sys.modules; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", script, STORED / "layers-0.2.0.pickle"], check=True)


def shares(**options):
    """Maximise the geometric mean of three shares whose absolute values sum to 3, which is 1."""
    return jc.maximize(jc.functions.geo_mean, lambda x: jc.at_most(abs(x).sum(), 3), like=np.zeros(3), **options)


def test_what_version_0_3_added():
    stored = pickle.loads((STORED / "additions-0.3.0.pickle").read_bytes())
    for text, setting in stored["settings"].items():
        assert setting == eval(text)
    result, again = stored["modelled"], shares(start=stored["modelled"])
    assert str(result.status) == "SOLVED" and "objective" in str(result.history).splitlines()[0] and again.ok
    np.testing.assert_allclose([result.x, again.x], 1, atol=1e-7)
    for program in (stored["program"], jc.io.read(STORED / "program-0.3.0.cbf")):
        assert clarabel_solve(program)[0] == pytest.approx(1, abs=1e-6)


def test_a_layer_with_a_generalised_power_cone():
    """Maximise t with (x₀·x₁·x₂)^⅓ ≥ t and Σx ≤ r."""
    pytest.importorskip("cvxpy")
    layer = pickle.loads((STORED / "layer-0.3.0.pickle").read_bytes())
    assert abs(clarabel_solve(jax.device_get(layer.program(np.array(6.0))))[0]) == pytest.approx(2, abs=1e-6)
