"""The `jaxcone` command, against answers that are known in closed form."""

import gzip
import json
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.cli import main
from jaxcone.cli.demo import market
from jaxcone.cli.report import named
from tests.common import Terminal


def diet(beans=4, tofu=9):
    """Minimise 2·beans + 5·tofu with beans + 2·tofu ≥ 10, under upper bounds. The answer is (4, 3), at 23."""
    return (
        "ROWS\n N cost\n G protein\nCOLUMNS\n beans cost 2 protein 1\n tofu cost 5 protein 2\nRHS\n rhs protein 10\n"
        f"BOUNDS\n UP bnd beans {beans}\n UP bnd tofu {tofu}\nENDATA\n"
    )


FILES = {
    "diet.mps": diet(),
    "starved.mps": diet(1, 1),
    "broken.mps": diet().replace("cost 5", "cost five"),
    "shop.csv": "Survey\nwidth;height;kind\n0;0;no\n2,0;0;yes\n0;2;yes\n",
    "line.csv": "x,y,kind\n0,0,a\n1,0,b\n2,0,a\n",
    "three.csv": "x,y,kind\n0,0,1\n2,0,2\n0,2,3\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder of small files, and give the exit code, the output and the errors."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return lambda line: (main(line.split()), *capsys.readouterr())


def records(out):
    return [json.loads(line, parse_constant=pytest.fail) for line in out.splitlines()]


def test_solve_prints_the_figures_in_float64_and_leaves_the_setting(run):
    with jax.enable_x64(False):
        code, out, err = run("solve diet.mps")
        assert not jax.config.jax_enable_x64
    assert (code, err) == (0, "")
    assert out.startswith("diet.mps: SOLVED\n")
    rows = dict(re.split(r"\s{2,}", line.strip()) for line in out.splitlines()[1:])
    assert float(rows["value"]) == pytest.approx(23, abs=1e-6)
    assert max(float(rows[key]) for key in ("primal residual", "dual residual", "gap")) <= 1e-8
    assert int(rows["steps"]) > 0 and "to compile" in rows["time"]


def test_a_bad_file_is_one_line_and_stops_no_other(run):
    code, out, err = run("solve broken.mps starved.mps absent.mps diet.mps --json")
    assert code == 2
    assert err.splitlines() == [
        "jaxcone: broken.mps, line 6: got 'five', expected a number",
        "jaxcone: absent.mps: there is no such file",
    ]
    _, starved, _, solved = found = records(out)
    assert [record["status"] for record in found] == ["ERROR", "INFEASIBLE", "ERROR", "SOLVED"]
    assert (starved["value"], starved["x"]) == (None, {})
    assert solved["x"] == pytest.approx({"beans": 4, "tofu": 3}, abs=1e-6)
    assert run("solve diet.mps starved.mps")[0] == 1


@pytest.mark.parametrize(("error", "words"), [(MemoryError(), "out of memory"), (RuntimeError("a\nb"), "Error: a")])
def test_a_failure_while_solving_is_one_line_too(run, monkeypatch, error, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(jc, "solve", fail)
    code, _, err = run("solve diet.mps starved.mps")
    assert code == 2 and [line.endswith(words) for line in err.splitlines()] == [True, True]


@pytest.mark.parametrize(("low", "status"), [(5, "INFEASIBLE"), (3, "UNBOUNDED")])
def test_a_ray_is_unbounded_only_beside_a_feasible_point(run, tmp_path, low, status):
    """Minimise u with low ≤ v ≤ 4."""
    rows = "ROWS\n N cost\n L high\n G low\nCOLUMNS\n u cost 1\n v high 1 low 1\n"
    (tmp_path / "ray.mps").write_text(f"{rows}RHS\n rhs high 4 low {low}\nBOUNDS\n FR bnd u\n FR bnd v\nENDATA\n")
    assert records(run("solve ray.mps --json")[1])[0]["status"] == status


@pytest.mark.parametrize("line", ["ball three.csv --method ", "svm line.csv --method working-set:inner="])
def test_points_refuse_the_active_set_method_of_programs(run, line):
    code, out, err = run(f"{line}active-set")
    assert (code, out) == (2, "") and "cannot use ActiveSet" in err and "Leave the method out" in err


def test_solution_files_have_the_problems_names(run, tmp_path):
    (tmp_path / "packed.MPS.gz").write_bytes(gzip.compress(diet(beans=2).encode()))
    assert run("solve diet.mps -o one.txt")[0] == 0
    assert run("solve diet.mps packed.MPS.gz starved.mps --solution out")[0] == 1

    def entries(name):
        lines = (tmp_path / name).read_text().splitlines()
        return lines[0], {line.split()[0]: float(line.split()[1]) for line in lines if not line.startswith("#")}

    assert entries("one.txt") == entries("out/diet.sol")
    assert entries("out/packed.sol") == ("# status SOLVED", pytest.approx({"beans": 2, "tofu": 4}, abs=1e-6))
    assert entries("out/starved.sol") == ("# status INFEASIBLE", {})


def test_a_solution_replaces_no_input_and_no_other_solution(run, tmp_path):
    assert run("solve diet.mps -o ./diet.mps")[::2] == (
        2,
        "jaxcone: --solution: diet.mps would replace the input diet.mps\n",
    )
    assert (tmp_path / "diet.mps").read_text() == diet()
    code, out, err = run("solve diet.mps diet.qps -o out")
    assert (code, out) == (2, "") and "the solution of diet.mps" in err
    (tmp_path / "out" / "diet.sol").mkdir(parents=True)
    code, out, err = run("solve diet.mps -o out")
    assert code == 2 and "SOLVED" in out and "cannot write" in err


def test_repeated_and_missing_names_lose_no_entry():
    assert named(["a", "a", ""], np.arange(3.0)) == {"a": 0, "a.2": 1, "x3": 2}


def test_method_and_limits_reach_the_solver(run):
    (tight,) = records(run("solve diet.mps --json")[1])
    (loose,) = records(run("solve diet.mps --json --tol 1e-2")[1])
    assert loose["steps"] < tight["steps"] and loose["gap"] <= 1e-2
    code, out, _ = run("solve diet.mps --max-steps 1")
    assert code == 1 and "MAX_STEPS" in out and "--max-steps" in out
    code, _, err = run("solve diet.mps --method multiplicative-weights")
    assert code == 2 and "x_bound" in err
    (rough,) = records(
        run("ball three.csv --label kind --json --tol 1e-2 --method MultiplicativeWeights:patience=5")[1]
    )
    assert rough["lower_bound"] <= 2**0.5 <= rough["radius"] <= 1.02 * 2**0.5


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("solve", "FILE"),
        ("solve diet.mps --tol nan", "--tol"),
        ("solve diet.mps --method simplex", "interior-point, working-set"),
        ("solve diet.mps --method working-set:sise=3", "inner, size"),
        ("solve diet.mps --method working-set:size=1", "at least 2"),
        ("solve diet.mps --max-bytes lots", "--max-bytes"),
        ("solve diet.mps --max-bytes 0.05K", "raise --max-bytes"),
        ("solve diet.mps --dual", "--dual is for SeDuMi"),
        ("solve diet.mps --encoding klingon", "diet.mps: encoding"),
        ("solve diet.mps --format cbf", "diet.mps, line 1"),
        ("solve .", "directory"),
        ("ball shop.csv", "pass --label 2"),
        ("ball shop.csv --radii kind", "--radii"),
        ("svm shop.csv -C 0", "positive"),
        ("svm shop.csv --label sort", "'width', 'height', 'kind'"),
        ("svm three.csv", "3 different labels (1, 2, 3)"),
        ("svm three.csv --positive 4", "expected one of the labels"),
        ("svm line.csv --label y --columns x", "every label is 0"),
    ],
)
def test_a_mistake_is_one_line_that_names_it(run, line, words):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1) and words in err


def test_a_readers_warning_is_one_line(run, tmp_path):
    (tmp_path / "odd.mps").write_text(diet().replace("BOUNDS", " other protein 1\nBOUNDS"))
    code, _, err = run("solve odd.mps")
    assert (code, err.count("\n")) == (0, 1) and err.startswith("jaxcone: warning: odd.mps, line 9")


def test_ball(run):
    (found,) = records(run("ball shop.csv --label kind --json")[1])
    assert found["radius"] == pytest.approx(2**0.5) and found["center"] == pytest.approx({"width": 1, "height": 1})
    # On a line the balls cover [−1, 1], [0, 4] and [−3, 3].
    (found,) = records(run("ball three.csv --columns x --radii -1 --json")[1])
    assert (found["radius"], found["center"]["x"]) == pytest.approx((3.5, 0.5))


def test_svm(run):
    code, out, _ = run("svm shop.csv line.csv --json")
    found, overlapping = records(out)
    assert (code, overlapping["status"]) == (1, "INFEASIBLE")
    assert found["w"] == pytest.approx({"width": 1, "height": 1}) and found["b"] == pytest.approx(-1)
    assert (found["positive_label"], found["training_errors"]) == ("yes", 0)
    (found,) = records(run("svm three.csv --positive 1 --json")[1])
    assert found["w"] == pytest.approx({"x": -1, "y": -1})
    # The best is w = 0 and b = −1, with a hinge loss of 2 at the middle point.
    (soft,) = records(run("svm line.csv -C 3 --json")[1])
    assert (soft["value"], soft["training_errors"]) == (pytest.approx(6), 1)


def test_public_files(run, data):
    (found,) = records(run(f"svm {data}/svm/heart_scale -C 1 --json")[1])
    assert found["value"] == pytest.approx(92.4733746)


def test_progress_is_on_a_terminal_only_and_is_wiped(run, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert run("solve diet.mps --no-progress")[0] == 0 and not terminal.getvalue()
    assert run("solve diet.mps")[0] == 0 and "diet.mps: solving" in terminal.getvalue()
    with jc.backend("xla"):
        assert run("solve diet.mps starved.mps --no-cache --method interior-point:finish=false")[0] == 1
    shown = terminal.getvalue()
    assert "[1/2] diet.mps: compiling" in shown and "[2/2] starved.mps: InteriorPoint step" in shown
    assert "\n" not in shown and not shown.split("\r")[-2].strip()


def test_demo_agrees_with_a_peer(run):
    cp = pytest.importorskip("cvxpy")
    code, out, _ = run("demo --portfolios 5 --json")
    (found,) = records(out)
    assert (code, found["solved"]) == (0, 5)
    (returns, factor), x = market(), cp.Variable(20, nonneg=True)
    for risk, best in zip(found["risk"], found["return"], strict=True):
        problem = cp.Problem(cp.Maximize(returns @ x), [cp.sum(x) == 1, cp.norm(factor @ x) <= risk])
        assert best == pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-6)
    assert "5 of 5 second-order programs solved" in run("demo --portfolios 5")[1]


def test_the_module_runs_as_a_process(tmp_path):
    command = [sys.executable, "-m", "jaxcone", "solve", str(tmp_path / "absent.mps")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "no such file" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME names the user's cache folder only on Linux")
def test_compiled_code_is_kept_and_a_bad_folder_costs_nothing(run, tmp_path, monkeypatch):
    def entries(options=""):
        jax.clear_caches()
        with jc.backend("xla"):  # `tests/backend` has the files of native code, which a process compiles only once.
            code, out, errors = run(f"ball three.csv --label kind --json {options}")
        assert (code, errors) == (0, "") and records(out)[0]["radius"] == pytest.approx(2**0.5)
        return {path: path.read_bytes() for path in (tmp_path / "kept").rglob("*-cache")}

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "diet.mps"))  # No folder can be made below a file.
    assert not entries()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "kept"))
    assert not entries("--no-cache")
    kept = entries()
    assert kept and entries() == kept
    for path in kept:
        path.write_bytes(kept[path][:100])
    assert not entries() and jax.config.jax_compilation_cache_dir is None
