"""The CVXPY plug-in, on the problems that CVXPY ships for its own solvers."""

import importlib
import sys
import types

import jax
import numpy as np
import pytest

import jaxcone as jc

pytest.importorskip("cvxpy")

import cvxpy as cp
from cvxpy.tests import solver_test_helpers as helpers

from jaxcone.interop.cvxpy import JaxconeSolver, options

STANDARD = [
    getattr(group, name)
    for group in (
        getattr(helpers, f"StandardTest{kind}s") for kind in ("LP", "QP", "SOCP", "SDP", "ECP", "PCP", "MixedCP")
    )
    for name in vars(group)
    # `bound_attr` asserts that bounds do not become rows, and `lp_7` imports SDPA. Their problems are solved below.
    if name.startswith("test_") and not name.startswith("test_mi_") and not name.endswith(("bound_attr", "lp_7"))
]
INFEASIBLE = ["lp_ineq_constraints", "lp_eq_constraints", "soc", "psd_cone", "exp_cone", "soc_exp_mixed"]
STANDARD += [getattr(helpers.StandardTestInfeasibleProblems, f"test_{name}") for name in INFEASIBLE]

pytestmark = pytest.mark.usefixtures("jax_as_users_have_it")


@pytest.mark.parametrize("check", STANDARD, ids=lambda check: check.__name__)
def test_cvxpys_standard_problems(check):
    check(solver=JaxconeSolver())


@pytest.mark.parametrize("make", [helpers.lp_bound_attr, helpers.qp_bound_attr, helpers.lp_7])
def test_cvxpys_problems_for_particular_solvers(make):
    case = make()
    case.solve(JaxconeSolver())
    case.verify_objective(6)
    case.verify_primal_values(6)


def test_what_is_out_of_reach_is_named():
    with pytest.raises(cp.SolverError, match="integer"):
        helpers.mi_lp_0().solve(JaxconeSolver())


def test_power_cones_of_many_dimensions_give_shares_of_a_budget_and_their_duals():
    """Each mean is largest where x is α, and the dual of each x is then that largest mean."""
    alpha, solver = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]), JaxconeSolver()
    x, W, t = cp.Variable(4), cp.Variable((2, 3)), cp.Variable(2)
    constraints = [cp.PowConeND(W, t, alpha, axis=1), cp.sum(W, 1) <= 1, cp.sum(x) <= 1]
    # CVXPY has to split the cones when their lengths differ.
    for length, leaf in (4, "power"), (3, "generalized_power_3_1"):
        problem = cp.Problem(cp.Maximize(cp.sum(t) + cp.geo_mean(x[:length], approx=False)), [*constraints, x >= 0])
        problem.solve(solver)
        assert leaf in problem.solver_stats.extra_stats.s
        np.testing.assert_allclose(
            np.append(x.value[:length], W.value), [*[1 / length] * length, *alpha.flat], atol=1e-8
        )
    np.testing.assert_allclose(constraints[0].dual_value[0], np.tile(np.prod(alpha**alpha, 1)[:, None], 3), atol=1e-8)


def compiles(problem, caplog):
    """Solve the problem, and return whether that compiled anything."""
    caplog.clear()
    with jax.log_compiles():
        problem.solve(solver=JaxconeSolver())
    return "Compiling" in caplog.text


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_second_order_programs_of_many_sizes_compile_once(caplog, scale):
    """The least c·x on a ball within a hyperplane, in closed form. Tiny data must keep their own units."""
    for n in range(3, 14, 2):
        c, x = np.random.default_rng(n).normal(size=n), cp.Variable(n)
        constraints = [cp.norm(x) <= scale, cp.sum(x) == 0, x <= 2 * scale]
        problem = cp.Problem(cp.Minimize(c @ x), constraints)
        assert not compiles(problem, caplog) or n == 3
        length = np.linalg.norm(c - c.mean())
        np.testing.assert_allclose(x.value / scale, (c.mean() - c) / length, rtol=0, atol=1e-11)
        np.testing.assert_allclose([row.dual_value for row in constraints[:2]], [length, -c.mean()], atol=1e-7)


def test_certificates_hold_without_the_padding(caplog):
    x = cp.Variable(3)
    closed = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, cp.sum(x) <= 2])
    closed.solve(solver=JaxconeSolver())
    lower, total = (row.dual_value for row in closed.constraints)
    assert closed.status == "infeasible" and total > 0
    np.testing.assert_allclose(lower, total, rtol=1e-8)
    open_ = cp.Problem(cp.Minimize(x[0]), [x[1:] >= x[0], x[1] == 1])
    assert not compiles(open_, caplog) and open_.status == "unbounded"


@pytest.mark.parametrize(("low", "status", "sign"), [(5, "infeasible", 1), (3, "unbounded", -1)])
def test_a_ray_is_unbounded_only_beside_a_feasible_point(low, status, sign):
    u, v = cp.Variable(), cp.Variable()
    for objective, value in ((cp.Minimize(u), sign * np.inf), (cp.Maximize(u - v**2), -sign * np.inf)):
        problem = cp.Problem(objective, [v <= 4, v >= low])
        assert (problem.solve(solver=JaxconeSolver()), problem.status) == (value, status)
        if status == "infeasible":
            upper, lower = (row.dual_value for row in problem.constraints)
            assert upper == pytest.approx(lower) and lower > 0
    u, v = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(u), [v <= 4, v >= low])
    assert (problem.solve(solver=JaxconeSolver(), gp=True), problem.status) == (np.exp(sign * np.inf), status)


def test_a_ray_with_no_verdict_on_feasibility_says_so():
    """The ray shows after one step, and the narrow conflict takes six."""
    u, v = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(u), [v <= 4, v >= 4.0001])
    with pytest.warns(UserWarning, match="infeasible or unbounded"):
        problem.solve(solver=JaxconeSolver(max_steps=2))
    assert problem.status == "infeasible_or_unbounded" and u.value is None


def test_a_time_limit_is_kept_and_mostly_used(monkeypatch):
    """On this clock a solve takes 3 s to set up and 1 s a step, and never ends."""
    clock = [0.0]

    def solve(steps):
        clock[0] += 3 + steps
        return types.SimpleNamespace(status=jc.Status.MAX_STEPS, steps=steps)

    monkeypatch.setattr(options, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    assert options.TimeLimit(1000).run(solve, None).steps > 700 and clock[0] <= 3 + 1000
    assert options.TimeLimit(1000).run(solve, 20).steps == 20


def nearest(target=(2.0, 2.0), limit=(1.0, np.inf)):
    x, point, upper = cp.Variable(2), cp.Parameter(2, value=np.array(target)), cp.Parameter(2, value=np.array(limit))
    return cp.Problem(cp.Maximize(7 - cp.quad_form(x, np.eye(2)) + 2 * point @ x), [x <= upper]), x, point


def test_values_duals_and_statistics_with_an_infinite_limit():
    problem, x, _ = nearest()
    assert problem.solve(solver=JaxconeSolver()) == pytest.approx(14, abs=1e-7)
    assert problem.solution.opt_val == pytest.approx(14, abs=1e-7)
    np.testing.assert_allclose([*x.value, *problem.constraints[0].dual_value], [1, 2, 2, 0], atol=1e-7)
    statistics = problem.solver_stats
    assert (problem.status, statistics.solver_name) == ("optimal", "JAXCONE")
    assert statistics.num_iters > 0 and statistics.solve_time > 0 and statistics.extra_stats.gap <= 1e-8
    assert statistics.extra_stats.x.dtype == np.float64
    assert list(statistics.extra_stats.y) == ["nonnegative"]  # No cone stands in for the objective.


def test_a_new_solver_object_reuses_the_canonical_form_and_the_last_solution():
    problem, x, point = nearest()
    problem.solve(solver=JaxconeSolver())
    cold, chain = problem.solver_stats.num_iters, problem.get_problem_data(JaxconeSolver())[1]
    point.value = point.value + 0.01
    problem.solve(solver=JaxconeSolver())
    assert problem.solver_stats.num_iters < cold and problem.get_problem_data(JaxconeSolver())[1] is chain
    np.testing.assert_allclose(x.value, [1, 2.01], atol=1e-7)


def test_options(capsys):
    def solved(solver, **options):
        problem = nearest()[0]
        problem.solve(solver=solver, **options)
        return problem.status, problem.solver_stats.num_iters

    loose = JaxconeSolver(method=jc.methods.InteriorPoint(finish=False), tol=1e-2)
    assert solved(loose)[1] < solved(loose, tol=1e-10)[1]
    with pytest.warns(UserWarning, match="inaccurate"):
        assert solved(loose, tol=1e-8, max_steps=1) == ("user_limit", 1)
    with pytest.raises(TypeError, match=r"'rho'.*tol"):
        solved(JaxconeSolver(), rho=1e-3)
    assert solved(loose, eps=1e-10) == solved(loose, tol=1e-10) == solved(loose, tol=1e-10, time_limit=60)
    for name in ("max_iter", "max_iters"):
        with pytest.warns(UserWarning, match="inaccurate"):
            assert solved(loose, eps=1e-8, **{name: 1}) == solved(JaxconeSolver(**{name: 1})) == ("user_limit", 1)
    with pytest.warns(UserWarning, match="inaccurate"):
        assert solved(JaxconeSolver(time_limit=1e-9)) == ("user_limit", 1)
    with pytest.raises(TypeError, match=r"max_iter: got 2.*another name"):
        JaxconeSolver(max_steps=1, max_iter=2)
    with pytest.raises(ValueError, match=r"time_limit.*positive"):
        solved(loose, time_limit=0)
    with pytest.raises(TypeError, match="method"):
        solved(JaxconeSolver(method=jc.methods.Perceptron()))
    with pytest.raises(cp.SolverError, match="max_bytes"):
        solved(JaxconeSolver(), max_bytes=10)
    with pytest.raises(cp.SolverError, match="infinity"):
        nearest(limit=(1.0, -np.inf))[0].solve(solver=JaxconeSolver())
    solved(loose, verbose=True)
    assert "InteriorPoint step" in capsys.readouterr().err


def test_a_run_that_stalls_far_off_is_no_solution():
    problem = nearest()[0]
    data, chain, inverse_data = problem.get_problem_data(JaxconeSolver())
    answer = chain.solve_via_data(problem, data)

    def stalled(gap):
        return answer._replace(status=jc.Status.INACCURATE, error=gap)

    assert chain.invert(stalled(1e-6), inverse_data).status == "optimal_inaccurate"
    with pytest.raises(cp.SolverError, match=r"relative error of 1\.0e-02"):
        chain.invert(stalled(1e-2), inverse_data)


def test_a_tall_fit_keeps_only_its_own_unknowns_and_gets_every_dual():
    random = np.random.default_rng(0)
    F = random.normal(size=(3000, 2))
    g = F @ [3.0, -2.0] + 1e-3 * random.normal(size=3000)
    x, t, upper = cp.Variable(2), cp.Variable(3000), cp.Parameter(2, value=np.array([1.0, 5.0]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(t)), [t == F @ x - g, x <= upper])
    problem.solve(solver=JaxconeSolver())
    assert problem.solver_stats.extra_stats.x.shape == (2,)
    best = np.array([1, np.linalg.lstsq(F[:, 1:], g - F[:, 0])[0][0]])
    residual = F @ best - g
    np.testing.assert_allclose(x.value, best, atol=1e-7)
    assert problem.solution.opt_val == pytest.approx(residual @ residual)
    np.testing.assert_allclose(problem.constraints[0].dual_value, -2 * residual, atol=1e-6)
    np.testing.assert_allclose(problem.constraints[1].dual_value, -2 * F.T @ residual, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("module", ["cvxpy", "sklearn"])
def test_a_missing_extra_is_named(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"jaxcone.interop.{module}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'jaxcone\[{module}\]'"):
        importlib.import_module(f"jaxcone.interop.{module}")


def test_answers_that_lie_many_decades_from_the_data():
    x, v = cp.Variable(), cp.Variable(2)
    for problem, value in [
        (cp.Problem(cp.Maximize(cp.log(x) - x / 1e11)), np.log(1e11) - 1),
        (cp.Problem(cp.Maximize(cp.geo_mean(v)), [v <= [1e12, 1]]), 1e6),
        (cp.Problem(cp.Minimize((x - 5000) ** 4 + (x + 5000) ** 4)), 1.25e15),
    ]:
        np.testing.assert_allclose(problem.solve(solver=JaxconeSolver()), value, rtol=1e-6)
        assert problem.status == "optimal"
