"""`solve` on a product of every cone, against answers that were planted. One shape, so that it compiles once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.common import pick, stack
from tests.solve import checks
from tests.solve.checks import planted

COUNT = 24
solve_all = jax.jit(jax.vmap(jc.solve))


def solved(programs):
    results = solve_all(stack(programs))
    return [pick(results, index) for index in range(len(programs))]


@pytest.mark.parametrize("curvature", [1.0, 1e-3, 0.0])
def test_planted_solutions_are_found(curvature):
    programs, answers = zip(*(planted(seed, curvature=curvature) for seed in range(COUNT)), strict=True)
    for program, (x, _, _, value), result in zip(programs, answers, solved(programs), strict=True):
        checks.assert_optimal(program, result, 3e-7)
        np.testing.assert_allclose(result.value, value, rtol=1e-7, atol=1e-7)
        assert max(result.primal_residual, result.dual_residual, result.gap) <= 1e-8
        assert result.steps <= 25
        if curvature == 1:
            np.testing.assert_allclose(result.x, x, atol=2e-4)


def test_scaling_the_rows_the_columns_and_the_cost_keeps_the_value():
    programs, values = [], []
    for seed in range(COUNT):
        program, answer = planted(seed)
        rng = np.random.default_rng(seed)
        columns, cost = 10 ** rng.uniform(-4, 4, 8), 10 ** rng.uniform(0, 6)
        rows = {key: 10 ** rng.uniform(-2, 6, checks.SHAPES[key] if key in ("eq", "lin") else ()) for key in program.b}
        A = {key: np.asarray(rows[key])[..., None] * leaf * columns for key, leaf in program.A.items()}
        b = {key: rows[key] * leaf for key, leaf in program.b.items()}
        P = cost * program.P * np.outer(columns, columns)
        programs.append(jc.Program(cost * columns * program.c, A, b, program.cone, P, cost * program.offset))
        values.append(cost * answer[3])
    results = solve_all(stack(programs))
    assert results.ok.all()
    np.testing.assert_allclose(results.value, values, rtol=1e-6)


def made_infeasible(seed):
    """Give a y inside the cone Aᵀy = 0 and bᵀy < 0, with a feasible dual."""
    program, (x, s, y, _) = planted(seed, curvature=seed % 2)
    proof = {key: s[key] + y[key] for key in s}
    size, leak = checks.inner(proof, proof), checks.transposed(program.A, proof)
    A = {key: leaf - proof[key][..., None] * leak / size for key, leaf in program.A.items()}
    gain = checks.inner(program.b, proof) + 10.0 ** -(seed % 4)
    b = {key: leaf - proof[key] * gain / size for key, leaf in program.b.items()}
    return dataclasses.replace(program, A=A, b=b, c=-program.P @ x - checks.transposed(A, y))


def made_unbounded(seed):
    """Give a ray Ad + s = 0, Pd = 0 and cᵀd < 0, with a feasible primal."""
    program, (x, s, y, _) = planted(seed, curvature=seed % 2)
    ray = np.random.default_rng(1000 + seed).standard_normal(8)
    ray /= np.linalg.norm(ray)
    across = np.eye(8) - np.outer(ray, ray)
    inside = {key: s[key] + (key != "eq") * y[key] for key in s}
    A = {key: leaf @ across - inside[key][..., None] * ray for key, leaf in program.A.items()}
    b = {key: A[key] @ x + inside[key] for key in A}
    return dataclasses.replace(program, A=A, b=b, P=across @ program.P @ across, c=across @ program.c - ray)


def test_infeasible_programs_get_a_certificate():
    programs = [made_infeasible(seed) for seed in range(COUNT)]
    for program, result in zip(programs, solved(programs), strict=True):
        checks.assert_infeasible(program, result)


def test_unbounded_programs_get_a_ray():
    programs = [made_unbounded(seed) for seed in range(COUNT)]
    for program, result in zip(programs, solved(programs), strict=True):
        checks.assert_unbounded(program, result)


def test_bad_instances_are_invalid_at_once_and_spoil_no_other():
    clean = stack([planted(seed)[0] for seed in range(COUNT)])
    dirty = jax.tree.map(np.copy, clean)
    dirty.c[0, 3] = dirty.A["soc"][1, 0, 1, 2] = dirty.b["psd"][2, 0, 1] = dirty.P[3, 1, 2] = dirty.offset[4] = np.nan
    dirty.b["lin"][5, 0], dirty.b["eq"][6, 0], dirty.A["lin"][7, 0, 0] = -np.inf, np.inf, np.inf
    dirty.P[8], dirty.P[9] = -dirty.P[8], np.diag([1e9, -1e-3, 1, 1, 1, 1, 1, 1])
    expected, got = solve_all(clean), solve_all(dirty)
    assert (got.status[:10] == jc.Status.INVALID_INPUT).all()
    assert (got.steps[:10] == 0).all()
    assert np.isnan(got.value[:10]).all()
    assert all((leaf[:10] == 0).all() for leaf in jax.tree.leaves((got.x, got.s, got.y)))
    np.testing.assert_array_equal(got.x[10:], expected.x[10:])
    with pytest.raises(jc.SolveError, match="INVALID_INPUT in 10 of 24 instances"):
        got.raise_if_failed()


def test_only_the_symmetric_parts_count():
    clean = stack([planted(seed)[0] for seed in range(COUNT)])
    skewed = jax.tree.map(np.copy, clean)
    for leaf in (skewed.P, skewed.b["psd"], skewed.A["psd"]):
        leaf[:, 0, 1] += 3
        leaf[:, 1, 0] -= 3
    np.testing.assert_allclose(solve_all(skewed).x, solve_all(clean).x, atol=1e-7)


def test_float32_stays_float32_and_is_never_wrong():
    pairs = [planted(seed, curvature=seed % 2) for seed in range(COUNT)]
    programs = [pair[0] for pair in pairs] + [made_infeasible(0), made_infeasible(1), made_unbounded(0)]
    narrow = jax.tree.map(np.float32, stack(programs))
    with jax.numpy_dtype_promotion("strict"):
        results = solve_all(narrow)
    assert results.x.dtype == results.value.dtype == results.gap.dtype == results.y["psd"].dtype == np.float32
    assert results.ok[:COUNT].all()
    np.testing.assert_allclose(results.value[:COUNT], [pair[1][3] for pair in pairs], rtol=1e-3, atol=1e-3)
    assert results.status[COUNT:].tolist() == [jc.Status.INFEASIBLE, jc.Status.INFEASIBLE, jc.Status.UNBOUNDED]


def test_a_near_start_needs_only_the_polish_and_a_bad_one_does_no_harm():
    rng = np.random.default_rng(0)
    batch = stack([planted(seed)[0] for seed in range(COUNT)])
    moved = jax.tree.map(lambda leaf: leaf * (1 + 0.01 * rng.standard_normal(leaf.shape)), batch)
    restart = jax.jit(jax.vmap(lambda program, start: jc.solve(program, start=start)))
    before, cold = solve_all(batch), solve_all(moved)
    warm = restart(moved, before)
    assert warm.ok.all()
    assert np.mean(warm.steps == 0) >= 0.9 and cold.steps.min() >= 4
    np.testing.assert_allclose(warm.value, cold.value, rtol=1e-7, atol=1e-7)
    assert restart(moved, warm).steps.max() == 0
    for x in (before.x[::-1], before.x * 1e12, before.x * np.nan):
        far = restart(moved, dataclasses.replace(before, x=x))
        assert far.ok.all()
        np.testing.assert_allclose(far.value, cold.value, rtol=1e-7, atol=1e-7)
    hopeless = [made_infeasible(seed) for seed in range(COUNT)]
    assert (restart(stack(hopeless), before).status == jc.Status.INFEASIBLE).all()


def test_limits_and_history():
    program, answer = planted(0)
    run = jax.vmap(lambda tol, steps: jc.solve(program, tol=tol, max_steps=steps, history=40))
    results = run(jnp.array([1e-8, 1e-3, 1e-8, 1e-8, 1e-30]), jnp.array([100, 100, 4, 0, 100]))
    names = [jc.Status(status).name for status in results.status.tolist()]
    assert names == ["SOLVED", "SOLVED", "MAX_STEPS", "MAX_STEPS", "INACCURATE"]
    assert results.steps[1] < results.steps[0]
    assert results.steps[2:4].tolist() == [4, 0]
    assert results.gap[2] < results.gap[3]
    np.testing.assert_allclose(results.x[4], answer[0], atol=1e-5)
    last, history = int(results.steps[0]), pick(results.history, 0)
    np.testing.assert_allclose(history["objective"][last], answer[3], rtol=1e-7)
    assert history["gap"][last] < 1e-8 < history["gap"][last - 1]
    assert np.isnan(history["gap"][last + 1 :]).all()
