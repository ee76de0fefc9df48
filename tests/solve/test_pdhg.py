"""PDHG, against planted answers, certificates checked in NumPy, and the derivatives of a factorisation."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxcone as jc
from experiments.benchmarks import large_workloads
from jaxcone.backend.batching import per_instance
from jaxcone.linalg.ell import ELL
from jaxcone.linalg.krylov import least_residual
from tests.solve import checks
from tests.sparse.programs import Family

PDHG = jc.methods.PDHG()


def test_every_symmetric_cone_in_every_kind_of_leaf():
    family = Family(0, ["eq", "lin", "soc", "pair", "herm"])
    dense, x = family.planted(0)
    A = family.sparse(dense).A | {"soc": dense.A["soc"], "herm": jc.LinearMap(lambda x: dense.A["herm"] @ x, len(x))}
    skew = np.triu(np.ones_like(dense.P)) - np.tril(np.ones_like(dense.P))
    result = jc.solve(dataclasses.replace(dense, A=A, P=jc.LinearMap(lambda x: (dense.P + skew) @ x, len(x))))
    checks.assert_optimal(dense, result, 1e-7)
    np.testing.assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize("form", [jnp.asarray, sparse.csr_array, lambda matrix: BCOO.fromdense(matrix, nse=900)])
def test_a_quadratic_program_takes_about_as_many_steps_in_any_units(form):
    """A few long rows of P put it in more than one table."""
    rng, n = np.random.default_rng(0), 30
    F = np.eye(n) + rng.normal(size=(n, n)) * (np.arange(n) < 2)[:, None] * (np.arange(n) % 3 == 0) / 3
    P, A, x, z = F.T @ F, rng.normal(size=(20, n)), rng.normal(size=n), rng.normal(size=20)
    c, b, steps = -P @ x - np.maximum(-z, 0) @ A, A @ x + np.maximum(z, 0), []
    solve = jax.jit(lambda c, A, b, P: jc.solve(jc.Program(c, A, b, jc.Nonnegative(), P), method=PDHG, max_steps=10**4))
    for decades in 0, 5:
        rows, columns = (10 ** rng.uniform(-decades, decades, size) for size in A.shape)
        scaled = form(P * np.outer(columns, columns))
        scaled = jc.Sparse(P != 0, scaled.data) if sparse.issparse(scaled) else scaled
        result = jax.device_get(solve(c * columns, A * np.outer(rows, columns), rows * b, scaled))
        assert result.ok
        np.testing.assert_allclose(result.x * columns, x, atol=1e-6)
        steps.append(result.steps)
    assert steps[1] <= 2 * steps[0]


def test_certificates_a_step_limit_a_start_and_invalid_data_in_one_batch():
    A = np.array([[1.0, 1], [-1, 0], [0, -1], [-1, 0], [1, 0]])
    cases = {
        "solved": ([-1, -2], [1, 0, 0, 0, 9], 0, 10**5),
        "infeasible": ([1, 1], [1, -1, -1, 0, 9], 0, 10**5),
        "crossed": ([1, 1], [9, -2, 0, 0, 1], 0, 10**5),
        "unbounded": ([0, -1], [np.inf, 0, 0, 0, 1], 0, 10**5),
        "stopped": ([-1, -2], [1, 0, 0, 0, 9], 0, 3),
        "concave": ([1, 1], [1, 0, 0, 0, 9], -1, 10**5),
    }
    data = [np.array(column, kind) for column, kind in zip(zip(*cases.values(), strict=True), "dddi", strict=True)]

    @jax.jit
    @jax.vmap
    def solve(c, b, bend, limit, start):
        program = jc.Program(c, A, b, jc.Nonnegative(), bend * jnp.eye(2))
        return jc.solve(program, method=PDHG, max_steps=limit, start=start)

    result = solve(*data, jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *data, None)))
    names = ["SOLVED", "INFEASIBLE", "INFEASIBLE", "UNBOUNDED", "MAX_STEPS", "INVALID_INPUT"]
    assert [jc.Status(status).name for status in result.status.tolist()] == names
    np.testing.assert_allclose(result.x[np.array([0, 3])], [[0, 1], [0, 1]], atol=1e-7)
    for y, b in zip(result.y[1:3], data[1][1:3], strict=True):
        assert y.min() >= 0 and np.abs(y @ A).max() < 1e-9 and y @ b == pytest.approx(-1)
    assert result.steps[4] == 3 and result.x[4].any() and solve(*data, result).steps[0] == 0


def test_softmax_on_exponential_cones_in_float32():
    scores = np.float32([0.5, -1, 2])

    def constraints(z):
        return jc.within(jc.Exponential(), jnp.stack([z[1], z[0], 1 + 0 * scores], -1)), jc.equal(z[0].sum(), 1)

    result = jc.maximize(lambda z: z[0] @ scores + z[1].sum(), constraints, like=(scores, scores), method=PDHG)
    assert result.ok and result.x[0].dtype == np.float32
    np.testing.assert_allclose(result.x[0], jax.nn.softmax(scores), atol=1e-3)


def test_the_default_takes_it_when_the_factor_would_not_fit():
    program, value = large_workloads.linear(np.random.default_rng(0), 600_000)
    result = jc.solve(program, tol=1e-5, history=2)
    assert result.ok and "primal_weight" in result.history and result.value == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_the_products_of_a_wide_matrix_with_rows_of_very_different_lengths(backend):
    rng, (m, n) = np.random.default_rng(0), (900, 70_000)
    rows = np.repeat(np.arange(m), rng.choice([0, 1, 7, 200], m, p=[0.3, 0.4, 0.25, 0.05]))
    matrix = sparse.csr_array((rng.normal(size=len(rows)), (rows, rng.integers(n, size=len(rows)))), (m, n))
    x, y = rng.random(n), rng.random(m)

    def products(A, x, y):
        return A.apply(x), A.adjoint(y), A.row_maxima(x), A.column_maxima(y)

    with jc.backend(backend):
        found = per_instance(products, ELL.of(jc.Sparse(matrix), (m,), False), x, y)
    largest = (abs(matrix) * x).max(1).toarray(), (abs(matrix.T) * y).max(1).toarray()
    for ours, theirs in zip(found, (matrix @ x, y @ matrix, *largest), strict=True):
        np.testing.assert_allclose(ours, theirs.ravel(), atol=1e-12)


def test_the_gradient_in_the_values_of_sparse_matrices_matches_the_closed_form():
    """With equalities alone, x comes from one linear system."""
    rng, (m, n) = np.random.default_rng(0), (4, 9)
    patterns = np.eye(n, dtype=bool) | np.eye(n, k=2, dtype=bool), (rng.random((m, n)) < 0.4) | np.eye(m, n, dtype=bool)
    values = (0.3 + np.eye(n))[patterns[0]], rng.normal(size=patterns[1].sum())
    c, b = rng.normal(size=n), rng.normal(size=m)

    def solved(values):
        P, A = map(jc.Sparse, patterns, values)
        return jc.solve(jc.Program(c, A, b, jc.Zero(), P), method=PDHG).x[0]

    def exact(values):
        P, A = (jc.Sparse(*pair).todense() for pair in zip(patterns, values, strict=True))
        return jnp.linalg.solve(jnp.block([[(P + P.T) / 2, A.T], [A, jnp.zeros((m, m))]]), jnp.append(-c, b))[0]

    np.testing.assert_allclose(*(np.hstack(jax.jit(jax.grad(f))(values)) for f in (solved, exact)), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_singular_P_is_convex_and_a_slightly_indefinite_one_is_not(dtype):
    n = 2**16
    pattern = sparse.eye_array(n)

    @jax.jit
    def status(diagonal):
        P, A, ones = jc.Sparse(pattern, diagonal), jc.Sparse(pattern, np.ones(n, dtype)), np.ones(n, dtype)
        return jc.solve(jc.Program(-ones, A, ones, jc.Nonnegative(), P), method=PDHG, tol=1e-4).status

    for curved in (n // 2, n // 3, n // 10, n - 1):
        assert status(np.where(np.arange(n) < curved, 0.7, 0).astype(dtype)) == jc.Status.SOLVED
    assert status(np.where(np.arange(n) > 0, 1, -0.01).astype(dtype)) == jc.Status.INVALID_INPUT


def test_the_gradient_of_a_denoised_picture_matches_central_differences():
    picture = large_workloads.noisy_picture(np.random.default_rng(0), 24)

    @jax.jit
    @jax.value_and_grad
    def loss(weight):
        result = large_workloads.denoised(picture, weight, tol=1e-7)
        return jnp.where(result.ok, jnp.sum(result.x[: picture.size] ** 2), jnp.nan)

    np.testing.assert_allclose(loss(0.1)[1], (loss(0.1002)[0] - loss(0.0998)[0]) / 4e-4, rtol=1e-2)


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_sharded_rows_give_the_planted_answer_and_its_gradient_with_no_gather(kind):
    rng, (m, n) = np.random.default_rng(0), (96, 12)
    rows = rng.normal(size=(3, m, n)) * (np.arange(m * n).reshape(m, n) % 2 != np.arange(m)[:, None] % 2)
    x, tight = rng.normal(size=n), np.arange(3 * m).reshape(3, m) % 50 == 0
    c, b, pattern = -x - rows[tight].sum(0), list(rows @ x + ~tight), rows[1] != 0

    def first(c, dense, values, entries, indices):
        A = [dense, jc.Sparse(pattern, values), BCOO((entries, indices), shape=(m, n))]
        return jc.solve(jc.Program(c, A, b, [jc.Nonnegative()] * 3, np.eye(n)), method=PDHG).x[0]

    with jax.set_mesh(jax.make_mesh((4,), ("i",), (jax.sharding.AxisType[kind],))):
        data = jax.device_put(
            (rows[0], rows[1][pattern], rows[2][pattern], np.argwhere(pattern).astype(np.int32)), jax.P("i")
        )
        compiled = jax.jit(jax.value_and_grad(first)).lower(c, *data).compile()
        value, gradient = compiled(c, *data)
    np.testing.assert_allclose(
        np.append(value, gradient), [x[0], *(np.linalg.pinv(rows[tight]) @ rows[tight] - np.eye(n))[0]], atol=1e-6
    )
    exchanged = re.findall(r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)\S*\(", compiled.as_text())
    shapes = [shape for kinds in exchanged for shape in re.findall(r"\[([\d,]+)\]", kinds)]
    assert 0 < max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes) <= 3 * m + n


def test_minres_gives_the_pseudo_inverse_s_solution_where_there_is_none():
    rng = np.random.default_rng(0)
    frame, side = np.linalg.qr(rng.normal(size=(30, 30)))[0], rng.normal(size=30)
    K = frame * np.append(rng.uniform(0.5, 2, 27) * rng.choice([-1, 1], 27), np.zeros(3)) @ frame.T
    np.testing.assert_allclose(
        least_residual(lambda v: K @ v, jnp.asarray(side), 1e-7, 200), np.linalg.pinv(K, 1e-10) @ side, atol=1e-4
    )


@pytest.mark.parametrize(
    ("function", "size", "method", "error", "message"),
    [
        (jnp.sin, 3, None, TypeError, "expected a linear function"),
        (lambda x: x + 1, 3, None, ValueError, "A: got a LinearMap that is not 0 at 0"),
        (jnp.diff, 3, None, ValueError, r"A: got shape \(2, 3\)"),
        (jnp.diff, 4, None, ValueError, r"A: got shape \(3, 4\)"),
        (lambda x: x[None], 3, None, ValueError, r"A: got a LinearMap with values of shape \(1, 3\)"),
        (jnp.negative, 3, jc.methods.InteriorPoint(), TypeError, "only the method PDHG"),
    ],
)
def test_a_wrong_linear_map_raises_while_tracing(function, size, method, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(
            lambda: jc.solve(
                jc.Program(np.ones(3), jc.LinearMap(function, size), np.ones(3), jc.Nonnegative()), method=method
            )
        )


def test_scipy_matrices_with_no_entries_or_no_rows():
    A, b = [sparse.csr_array((2, 2)), sparse.csr_array((0, 2))], [np.ones(2), np.ones(0)]
    result = jc.solve(
        jc.Program([1.0, 2], A, b, [jc.Nonnegative(), jc.Zero()], -sparse.eye_array(2), maximize=True), method=PDHG
    )
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-7)
