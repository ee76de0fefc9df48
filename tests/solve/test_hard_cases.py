"""Small inputs of the kinds that break solvers, each with its closed-form answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

INF = np.inf


def small(P, c, eq=(), ineq=(), dtype=np.float64):
    """Solve in two unknowns, with rows (a₁, a₂, b). They are padded to one shape, so that it compiles once."""
    eq = np.array([*eq, *[(0, 0, 0)] * (3 - len(eq))], dtype)
    ineq = np.array([*ineq, *[(0, 0, INF)] * (4 - len(ineq))], dtype)
    A, b, cone = (eq[:, :2], ineq[:, :2]), (eq[:, 2], ineq[:, 2]), (jc.Zero(), jc.Nonnegative())
    return jc.solve(jc.Program(np.array(c, dtype), A, b, cone, np.diag(P).astype(dtype)))


def test_one_infeasible_instance_in_a_batch():
    def between(upper):
        return jc.solve(jc.Program([0], [[-1], [1]], jnp.array([-1, upper]), jc.Nonnegative(), P=[[2]]))

    results = jax.vmap(between)(jnp.array([2.0, 0.0, 3.0]))
    assert results.status.tolist() == [jc.Status.SOLVED, jc.Status.INFEASIBLE, jc.Status.SOLVED]
    np.testing.assert_allclose(results.x[:, 0], [1, 0, 1], atol=1e-7)
    np.testing.assert_allclose(results.y[1], [1, 1], atol=1e-8)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.parametrize("bound", [INF, 1e8, 1e20, 1e30])
def test_infinite_and_huge_bounds(bound, dtype, tol):
    result = small([1, 1], [-2, -2], ineq=[(1, 0, 1), (0, 1, bound)], dtype=dtype)
    assert result.ok
    np.testing.assert_allclose(result.x, [1, 2], atol=tol)
    np.testing.assert_allclose(result.y[1][:2], [1, 0], atol=tol)
    assert bound < INF or result.y[1][1] == 0


@pytest.mark.parametrize("bound", [1e8, 1e20])
def test_a_huge_bound_hides_no_certificate(bound):
    assert (
        small([0, 0], [1, 1], ineq=[(1, 0, 0), (-1, 0, -1), (0, 1, bound), (0, -1, 0)]).status == jc.Status.INFEASIBLE
    )
    assert small([0, 0], [-1, 1], ineq=[(-1, 0, 0), (0, 1, bound), (0, -1, 0)]).status == jc.Status.UNBOUNDED


@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
def test_a_huge_solution_is_not_taken_for_a_certificate(size):
    for result, x in [
        (small([0, 1], [1, 0], ineq=[(-1, 0, -size)]), size),
        (small([0, 1], [-1, 0], ineq=[(1, 0, size), (-1, 0, 0)]), size),
        (small([0, 1], [-1, 0], ineq=[(1 / size, 0, 1)]), size),
        (small([1 / size, 1], [-1, 0]), size),
        (small([1, 1], [0, 0], eq=[(1, 0, size)]), size),
    ]:
        assert result.ok
        np.testing.assert_allclose(result.x[0], x, rtol=1e-6)


def test_empty_block():
    cone = [jc.Zero(), jc.Nonnegative(), jc.SecondOrder(), jc.PSD()]
    A = [[[1, 1]], np.zeros((0, 2)), np.zeros((0, 3, 2)), np.zeros((0, 0, 2))]
    result = jc.solve(jc.Program([0, 0], A, [[2], [], np.zeros((0, 3)), np.zeros((0, 0))], cone, P=np.eye(2)))
    assert result.ok
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-7)
    assert [leaf.shape for leaf in result.y] == [(1,), (0,), (0, 3), (0, 0)]


def test_no_constraints_and_no_unknowns():
    free = jc.solve(jc.Program([-2, 4], {}, {}, {}, P=2 * np.eye(2)))
    assert free.ok
    np.testing.assert_allclose(free.x, [1, -2], atol=1e-7)
    empty = jax.vmap(lambda b: jc.solve(jc.Program([], np.zeros((1, 0)), b, jc.Nonnegative(), offset=3)))
    results = empty(np.array([[1.0], [-1.0]]))
    assert results.status.tolist() == [jc.Status.SOLVED, jc.Status.INFEASIBLE]
    assert results.value.tolist() == [3, INF]


def test_redundant_and_zero_rows():
    result = small([1, 1], [0, 0], eq=[(1, 1, 2), (2, 2, 4), (0, 0, 0)], ineq=[(0, 0, 0), (0, 0, 5)])
    assert result.ok
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-7)


@pytest.mark.parametrize(
    "rows",
    [
        {"eq": [(1, 1, 2), (2, 2, 4.001)]},
        {"eq": [(0, 0, 1)]},
        {"ineq": [(0, 0, -1)]},
        {"ineq": [(1, -1, -1), (-1, 1, 0)]},
    ],
)
@pytest.mark.parametrize("P", [[1, 1], [0, 0]])
def test_inconsistent_rows(rows, P):
    assert small(P, [0, 0], **rows).status == jc.Status.INFEASIBLE


def test_an_unknown_that_nothing_holds():
    assert small([1, 0], [0, 1], ineq=[(1, 0, 1)]).status == jc.Status.UNBOUNDED
    assert small([0, 0], [1, 0], eq=[(1, 1, 1)]).status == jc.Status.UNBOUNDED
    assert small([1, 0], [1, 0], ineq=[(1, 0, 1)]).ok
    assert small([0, 0], [0, 0]).ok


def test_no_interior():
    result = small([0, 1], [0, -1e-5], ineq=[(1, 0, 1), (-1, 0, -1), (0, 1, 1), (0, -1, 0)])
    assert result.ok
    np.testing.assert_allclose(result.x[0], 1, atol=1e-8)
    assert abs(result.value) <= 1e-8


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_barely_infeasible(dtype):
    A = (np.array([[0, 0], [-1, 0], [0, -1]], dtype), np.array([[-1, 0]], dtype))

    def beyond(edge):
        return jc.solve(jc.Program([0, 0], A, ([1, 0, 0], -edge[None]), (jc.SecondOrder(), jc.Nonnegative())))

    results = jax.vmap(beyond)(np.array([1.0001, 0.9999, 1.01], dtype))
    assert results.status[1:].tolist() == [jc.Status.SOLVED, jc.Status.INFEASIBLE]
    if dtype == np.float32:
        assert results.status[0] in (jc.Status.INFEASIBLE, jc.Status.INACCURATE)
        return
    assert results.status[0] == jc.Status.INFEASIBLE
    ball, bound = (np.asarray(leaf[0]) for leaf in results.y)
    assert ball[0] >= np.linalg.norm(ball[1:]) and bound[0] >= 0
    np.testing.assert_allclose(ball[0] - 1.0001 * bound[0], -1)
    # The documented promise for a y this large: it is exact for an A within a relative 1e-11.
    terms = np.abs(ball) @ np.abs(A[0]) + np.abs(bound) @ np.abs(A[1])
    np.testing.assert_allclose(ball @ A[0] + bound @ A[1], 0, atol=min(1e-11 * terms.max(), 1e-6))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("cost", [1e8, 1e15])
def test_large_costs(cost, dtype):
    result = small([0, 0], [-cost, 0], ineq=[(1, 0, 1), (-1, 0, 0)], dtype=dtype)
    assert result.ok
    np.testing.assert_allclose(result.x[0], 1, rtol=2e-8 if dtype == np.float64 else 2e-4)


def test_bad_scaling_in_float32():
    result = small([1, 1e6], [0, 0], ineq=[(-1, -1, -1)], dtype=np.float32)
    assert result.ok
    np.testing.assert_allclose(result.x, np.array([1e6, 1]) / (1e6 + 1), rtol=1e-3)


def test_a_linear_objective_that_is_maximised():
    def best(c, lower, total):
        A, b = (total * np.ones((1, 3)), -np.eye(3)), (total[None], -lower * np.ones(3))
        return jc.solve(jc.Program(c, A, b, (jc.Zero(), jc.Nonnegative()), offset=1, maximize=True))

    c = np.array([1.0, 3.0, 2.0])
    results = jax.vmap(best, (None, 0, 0))(c, np.array([0.0, 1.0, 0.0]), np.array([1.0, 1.0, 0.0]))
    assert results.status.tolist() == [jc.Status.SOLVED, jc.Status.INFEASIBLE, jc.Status.UNBOUNDED]
    np.testing.assert_allclose(results.value, [4, -INF, INF], rtol=1e-7)
    np.testing.assert_allclose(results.x[0], [0, 1, 0], atol=1e-7)
    np.testing.assert_allclose(c - results.y[0][0, 0] + results.y[1][0], 0, atol=1e-7)
    np.testing.assert_allclose(c @ results.x[2], 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_tiny_margin_is_not_called_infeasible(data, dtype):
    X, labels, _ = jc.io.read_points(data / "svm" / "wdbc", format="libsvm")
    A = -labels[:, None] * np.c_[X, np.ones(len(X))]
    P = np.diag([1.0] * 30 + [0.0])
    result = jc.solve(jax.tree.map(dtype, jc.Program(np.zeros(31), A, -np.ones(len(X)), jc.Nonnegative(), P)))
    assert result.ok or (dtype == np.float32 and result.status == jc.Status.INACCURATE)
    if result.ok:
        margin = 1 / np.linalg.norm(result.x[:30])
        np.testing.assert_allclose(margin, 4.1371368e-5, rtol=1e-6 if dtype == np.float64 else 1e-2)


def test_ill_conditioned_equalities():
    t = np.linspace(0, 1, 60)
    F, g = np.vander(t, 10), np.sin(9 * t) + 0.01 * np.random.default_rng(0).standard_normal(60)
    P = np.diag([0.0] * 10 + [2.0] * 60)
    result = jc.solve(jc.Program(np.zeros(70), np.c_[F, -np.eye(60)], g, jc.Zero(), P))
    assert result.ok
    np.testing.assert_allclose(result.value, np.linalg.lstsq(F, g)[1][0], atol=1e-7)


def test_a_large_matrix_of_rank_one_is_in_its_cone_to_the_rounding_of_its_norm():
    """The relaxed cut of a complete bipartite graph is vvᵀ, whose eigenvalue is 100 times its entries."""
    A = -np.eye(100)[:, :, None] * np.eye(100)[:, None, :]
    for seed in range(4):
        v = np.random.default_rng(seed).choice([-1.0, 1.0], 100)
        result = jc.solve(jc.Program(np.ones(100), A, -np.outer(v, v), jc.PSD()))
        assert result.ok
        np.testing.assert_allclose(result.y, np.outer(v, v), atol=1e-8)
