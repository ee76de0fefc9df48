"""Derivatives at failures, kinks and degenerate points, and through each transformation, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcone as jc


def curved(t):
    """x = 1/(1 + t), and the value is −x/2."""
    return jc.solve(jc.Program([-1], (), (), (), P=jnp.reshape(1 + t, (1, 1))))


def test_every_order():
    def x(t):
        return curved(t).x[0]

    orders = jax.jit(lambda t: (x(t), jax.grad(x)(t), jax.hessian(x)(t), jax.grad(jax.grad(jax.grad(x)))(t)))
    np.testing.assert_allclose(orders(1.0), [1 / 2, -1 / 4, 1 / 4, -3 / 8], rtol=1e-7)


def test_second_order_of_the_value_under_checkpoint_and_scan():
    def total(t):
        body = jax.checkpoint(lambda carry, _: (carry + curved(t).value, None))
        return jax.lax.scan(body, 0.0, length=2)[0]

    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(total)))(1.0), -1 / 4, rtol=1e-7)


def test_a_solve_that_the_inner_derivative_passes_by_keeps_its_rule():
    def total(weight, t):
        return jax.lax.scan(lambda carry, u: (carry + weight * curved(t * u).x[0], None), 0.0, jnp.ones(1))[0]

    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(total), 1))(3.0, 1.0), -1 / 4, rtol=1e-7)


def test_a_failed_instance_has_no_derivative_and_spoils_no_shared_one():
    def loss(lower, upper):
        result = jc.solve(jc.Program([0], [[-1], [1]], jnp.array([-lower, upper]), jc.Nonnegative(), P=[[2]]))
        return result.x[0], result

    uppers = jnp.array([2, 0, 3, np.nan, np.inf])
    slopes, results = jax.vmap(jax.grad(loss, has_aux=True), (None, 0))(1.0, uppers)
    assert [jc.Status(s).name for s in results.status.tolist()] == [
        "SOLVED",
        "INFEASIBLE",
        "SOLVED",
        "INVALID_INPUT",
        "SOLVED",
    ]
    np.testing.assert_allclose(slopes, [1, 0, 1, 0, 1], atol=1e-8)

    def shared(lower):
        x, results = jax.vmap(loss, (None, 0))(lower, uppers)
        return jnp.sum(x + jnp.where(results.ok, results.value, 0) ** 2)

    np.testing.assert_allclose(jax.jit(jax.jacfwd(jax.value_and_grad(shared)))(1.0), [3 * 5, 3 * 12], rtol=1e-6)


def test_derivative_of_a_dual():
    def project(p):
        result = jc.solve(jc.Program(-p, np.ones((1, 3)), [1], jc.Zero(), P=np.eye(3)))
        return result.x, result.y[0]

    for jacobian in (jax.jacfwd, jax.jacrev):
        dx, dy = jacobian(project)(jnp.array([0.3, -1.0, 2.0]))
        np.testing.assert_allclose(dx, np.eye(3) - 1 / 3, atol=1e-10)
        np.testing.assert_allclose(dy, 1 / 3, atol=1e-10)


def test_redundant_and_zero_rows():
    def x(c, b):
        A = (np.array([[1, 1], [2, 2], [0, 0]]), np.array([[0, 0], [1, 0], [1, 0]]))
        return jc.solve(jc.Program(c, A, (b, [0, 5, 5]), (jc.Zero(), jc.Nonnegative()), P=np.eye(2))).x

    for jacobian in (jax.jacfwd, jax.jacrev):
        in_c, in_b = jax.jit(jacobian(x, (0, 1)))(np.zeros(2), np.array([2.0, 4.0, 0.0]))
        np.testing.assert_allclose(in_c, 0.5 - np.eye(2), atol=1e-8)
        # Only a change that keeps the rows consistent has a derivative. The others stay of the same size.
        np.testing.assert_allclose(in_b @ np.array([1, 2, 0]), [0.5, 0.5], atol=1e-6)
        assert np.abs(in_b).max() <= 1


def on_simplex(c, **options):
    A, b = (np.ones((1, 3)), -np.eye(3)), ([1], np.zeros(3))
    result = jc.solve(jc.Program(c, A, b, (jc.Zero(), jc.Nonnegative()), maximize=True), **options)
    return result.x, result.value


def test_a_linear_objective_at_a_vertex_and_at_a_tie():
    dx, dvalue = jax.jit(jax.vmap(jax.jacrev(on_simplex)))(np.array([[1.0, 3, 2], [1, 3, 3]]))
    np.testing.assert_allclose(dx[0], 0, atol=1e-9)
    np.testing.assert_allclose(dx[1], 0, atol=1e-3)
    np.testing.assert_allclose(dvalue, [[0, 1, 0], [0, 0.5, 0.5]], atol=1e-7)


def test_smoothing_gives_a_linear_objective_the_barrier_derivative():
    def run(c, mu):
        x, value = on_simplex(c, smoothing=mu)
        return (x, value), x

    c = np.array([1.0, 3, 2])
    ((dx, in_mu), (dvalue, _)), x = jax.jit(jax.jacrev(run, (0, 1), has_aux=True))(c, 0.5)
    x = np.asarray(x)
    expected = (np.diag(x**2) - np.outer(x**2, x**2) / np.sum(x**2)) / 0.5
    assert expected[1, 1] > 0.1
    np.testing.assert_allclose(dx, expected, atol=1e-7)
    np.testing.assert_allclose(in_mu, expected @ (1 / x), atol=1e-7)
    np.testing.assert_allclose(dvalue, x + expected @ c, atol=1e-7)


def test_the_gradient_of_the_value_needs_no_second_native_call():
    def calls(function):
        with jc.backend("native"):
            return jax.jit(function).lower(np.ones(3)).compile().as_text().count('custom_call_target="jaxcone_')

    assert calls(jax.grad(lambda c: on_simplex(c)[1])) == 1
    assert calls(jax.grad(lambda c: on_simplex(c)[0][0])) == 2


def test_repeated_eigenvalues():
    i, j = np.triu_indices(3)
    basis = np.zeros((3, 3, 6))
    basis[i, j, np.arange(6)] = basis[j, i, np.arange(6)] = 1

    def X(C):
        A, b = (np.trace(basis)[None], -basis), ([1], np.zeros((3, 3)))
        return jc.solve(jc.Program(jnp.tensordot(C, basis, 2), A, b, (jc.Zero(), jc.PSD()))).s[1]

    change = basis[..., 1]
    value, tangent = jax.jvp(X, (np.diag([0.0, 1, 1]),), (change,))
    np.testing.assert_allclose(value, np.diag([1, 0, 0]), atol=1e-7)
    np.testing.assert_allclose(tangent, -change, atol=1e-6)


def test_the_apex_the_axis_and_the_side_of_a_second_order_cone():
    def project(p):
        return jc.solve(jc.Program(-p, -np.eye(3), np.zeros(3), jc.SecondOrder(), P=np.eye(3))).x

    points = np.array([[-2.0, 0, 0], [-2, 1, 0.5], [2, 0, 0], [0, -2, 0], [0, 0, 0]])
    jacobians = jax.jit(jax.vmap(jax.jacrev(project)))(points)
    side = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 1]]) / 2
    np.testing.assert_allclose(jacobians[:4], [np.zeros((3, 3)), np.zeros((3, 3)), np.eye(3), side], atol=1e-6)
    # The origin is a kink. What comes back lies between the derivatives on either side of it.
    assert np.all(np.abs(np.linalg.eigvalsh(jacobians[4]) - 0.5) <= 0.5 + 1e-9)


def test_a_sparse_program_whose_prices_dwarf_its_curvature():
    """Moving c and b as a shift of x would move them shifts the solution, though only P holds most of it."""
    rng, n, prices = np.random.default_rng(0), 200, np.array([1, 1e5, 1e6, 1e7])
    D = scipy.sparse.csr_array(np.diff(np.eye(n), axis=0))
    P, (x, shift), z = scipy.sparse.eye_array(n) + D.T @ D, rng.normal(size=(2, n)), rng.normal(size=n - 1)

    def solved(t, price):
        c = -(P @ x) - t * (P @ shift) - price * (D.T @ np.maximum(-z, 0))
        return jc.solve(jc.Program(c, D, D @ x + t * (D @ shift) + np.maximum(z, 0), jc.Nonnegative(), P)).x

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(solved), (None, 0)))(0.0, prices), [shift] * 4, atol=1e-4)


def test_an_ill_conditioned_fit_is_linear_in_its_data():
    """With no outlier Huber's fit is that of least squares, here on a Vandermonde matrix."""
    u = np.linspace(0, 10, 50)
    V = np.vander(u, 8)

    def fit(t):
        return jc.minimize(lambda x: jc.functions.huber(V @ x - t * np.sin(u), 5.0).sum(), like=V[0]).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(fit))(1.0), np.polyfit(u, np.sin(u), 7), rtol=1e-5)
