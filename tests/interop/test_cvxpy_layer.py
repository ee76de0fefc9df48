"""The layer, against CVXPY with Clarabel, finite differences and closed forms."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

pytest.importorskip("cvxpy")

import cvxpy as cp

from jaxcone.interop.cvxpy import layer

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def regression(random):
    """Matrix and signed leaves, a sum of squares, and norms that are tight, slack and summed."""
    W, v = cp.Variable((3, 2)), cp.Variable(2, nonpos=True)
    F, G, weight, limit = (
        cp.Parameter((5, 3)),
        cp.Parameter((5, 2)),
        cp.Parameter(nonneg=True),
        cp.Parameter(3, nonpos=True),
    )
    objective = cp.sum_squares(F @ W - G) + weight * cp.sum_squares(v - W[0]) + weight * cp.norm1(v)
    constraints = [2 * cp.norm(W[0]) <= -limit[0], cp.norm(W[1]) <= -limit[1], cp.sum(W) == 0.3]
    constraints += [cp.norm(W[2]) + 3 * cp.norm(v) <= -limit[2]]
    values = [random.normal(size=(5, 3)), 2 * random.normal(size=(5, 2)), np.array(0.4), -np.array([0.3, 5.0, 0.4])]
    return cp.Problem(cp.Minimize(objective), constraints), [F, G, weight, limit], [W, v], values


def semidefinite(random):
    """Symmetric and diagonal leaves, a parameter in a quadratic form, and a maximisation."""
    X, D, x = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), diag=True), cp.Variable(3)
    C, Q, E = cp.Parameter((3, 3), symmetric=True), cp.Parameter((3, 3), PSD=True), cp.Parameter((3, 3), diag=True)
    objective = cp.trace(C @ X) - cp.quad_form(x, Q) + cp.sum(x) - cp.sum_squares(D - E) - cp.sum_squares(X) / 4 + 2
    constraints = [cp.trace(X) == 1, x <= cp.diag(X), D >> X]
    root = random.normal(size=(3, 3))
    values = [root + root.T, root @ root.T + np.eye(3), np.diag([0.1, 0.5, 0.2])]
    return cp.Problem(cp.Maximize(objective), constraints), [C, Q, E], [X, D, x], values


def hermitian(random):
    """Complex leaves."""
    X, z = cp.Variable((2, 2), hermitian=True), cp.Variable(2, complex=True)
    C, w = cp.Parameter((2, 2), hermitian=True), cp.Parameter(2, complex=True)
    objective = cp.real(cp.trace(C @ X)) + cp.sum_squares(cp.real(z - w)) + cp.sum_squares(cp.imag(z - w))
    root = random.normal(size=(2, 2)) + 1j * random.normal(size=(2, 2))
    constraints = [cp.real(cp.trace(X)) == 1, cp.sum(z) == X[0, 1], X >> 0]
    return cp.Problem(cp.Minimize(objective), constraints), [C, w], [X, z], [root + root.conj().T, root[0]]


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


@pytest.mark.parametrize("make", [regression, semidefinite, hermitian])
def test_values_match_cvxpy_and_gradients_match_differences(make):
    random = np.random.default_rng(0)
    problem, parameters, variables, values = make(random)
    constraints = [each for each in problem.constraints if not (make is hermitian and isinstance(each, cp.PSD))]
    function = layer(problem, parameters, variables, constraints=constraints)

    def loss(*values):
        result = function(*values, tol=1e-11)
        arrays = (result.value, *result.variables, *result.duals)
        return sum(jnp.sum(jnp.sin(array.real + 1) + jnp.sin(array.imag)) for array in arrays), result

    evaluate = jax.jit(jax.value_and_grad(loss, range(len(values)), has_aux=True))
    (_, result), gradients = evaluate(*values)
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    assert result.ok and result.value == pytest.approx(problem.solve(**TIGHT), abs=1e-7)
    expected = [each.value for each in variables] + [each.dual_value for each in constraints]
    for ours, theirs in zip(result.variables + result.duals, expected, strict=True):
        np.testing.assert_allclose(ours, dense(theirs), atol=1e-4, strict=False)
        assert ours.shape == np.shape(theirs)

    for place, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        step = random.normal(size=value.shape) + (1j * random.normal(size=value.shape) if make is hermitian else 0)
        ahead, behind = (
            evaluate(*values[:place], np.array(value + h * step), *values[place + 1 :]) for h in (1e-3, -1e-3)
        )
        assert np.sum(gradient * step).real == pytest.approx(float(ahead[0][0] - behind[0][0]) / 2e-3, abs=1e-3)


def test_squares_reach_solve_as_p_and_equal_cones_as_one_leaf():
    x, F, g = cp.Variable(3), cp.Parameter((50, 3)), cp.Parameter(50)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g)), [cp.SOC(1, x[:2]), cp.norm(x[1:]) <= 1])
    matrix, target = np.split(np.random.default_rng(0).normal(size=(50, 4)), [3], 1)
    program = jax.jit(layer(problem, [F, g], [x]).program)(matrix, target[:, 0])
    chex.assert_trees_all_close((program.P, program.c), (2 * matrix.T @ matrix, -2 * matrix.T @ target[:, 0]))
    assert jax.tree.map(np.shape, program.b) == {"second_order_3": (2, 3)}
    written = layer(problem, [F, g], [x], substitute=False)
    assert jax.eval_shape(written.program, matrix, target[:, 0]).P.shape == (53, 53)


def test_an_infinite_limit_switches_a_norm_off():
    x, limits = cp.Variable(2), cp.Parameter(2)
    function = layer(cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x - k) <= limits[k] for k in range(2)]))
    result = function(np.array([3, np.inf]))
    assert result.ok and result.value == pytest.approx(-3 * 2**0.5)


def test_a_quadratic_form_may_have_parameters_in_its_vector_and_its_matrix():
    x, target, Q = cp.Variable(2), cp.Parameter(2), cp.Parameter((2, 2), PSD=True)
    matrix, point = np.array([[2.0, 1], [1, 3]]), np.array([1.0, -2])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x - target, Q) + cp.quad_form(x - 2 * target, matrix)))
    program = jax.jit(layer(problem, [target, Q], [x]).program)(point, matrix)
    expected = (4 * matrix, -6 * matrix @ point, 5 * point @ matrix @ point)
    chex.assert_trees_all_close((program.P, program.c, program.offset), expected)
    Q.value = matrix
    with pytest.raises(cp.error.DPPError, match="inside another function"):
        layer(cp.Problem(cp.Minimize(cp.maximum(cp.quad_form(x, Q), 1))))


@pytest.fixture(scope="module")
def scalar():
    """Minimise weight·(a·x − 1)² with 0 ≤ x ≤ upper: x = 1/a if that fits."""
    x, t = cp.Variable(), cp.Variable()
    a, upper, weight = cp.Parameter(name="a"), cp.Parameter(name="upper"), cp.Parameter(name="weight", nonneg=True)
    problem = cp.Problem(cp.Minimize(weight * cp.square(t)), [t == a * x - 1, x >= 0, x <= upper])
    return layer(problem, [a, upper, weight], [x, t])


def test_each_instance_has_its_status_and_failures_spoil_no_shared_gradient(scalar):
    def loss(weight, a, upper):
        result = jax.vmap(scalar, (0, 0, None))(a, upper, weight)
        return sum(map(jnp.sum, result.variables)) + jnp.sum(jnp.where(result.ok, result.value, 0)), result

    evaluate = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    a, upper = jnp.array([2.0, 2.0, 2.0, jnp.nan]), jnp.array([jnp.inf, 0.25, -1.0, 1.0])
    gradients, result = evaluate(3.0, a, upper)
    assert result.status.tolist() == [jc.Status[name] for name in ("SOLVED", "SOLVED", "INFEASIBLE", "INVALID_INPUT")]
    np.testing.assert_allclose(result.variables, [[0.5, 0.25, 0, 0], [0, -0.5, 0, 0]], atol=1e-7)
    np.testing.assert_allclose(result.value, [0, 0.75, np.inf, np.nan], atol=1e-7)
    chex.assert_trees_all_close(gradients, (0.25, np.array([-0.25, -0.5, 0, 0]), np.array([0, -3.0, 0, 0])), atol=1e-6)
    with pytest.raises(jc.SolveError, match=r"INFEASIBLE in 1 of 4 instances \(2\)"):
        result.raise_if_failed()
    gradients, result = evaluate(-3.0, a, upper)
    assert (result.status == jc.Status.INVALID_INPUT).all() and not any(map(np.any, gradients))


def test_second_order_in_forward_and_reverse_mode(scalar):
    assert jax.jit(jax.hessian(lambda a: scalar(a, 9.0, 1.0).variables[0]))(2.0) == pytest.approx(2 / 2**3, abs=1e-6)


def test_float32_stays_float32_and_lowers_with_no_callback(scalar):
    values = np.float32([2, 9, 1])
    with jax.numpy_dtype_promotion("strict"):
        result = scalar(*values)
        exported = jax.export.export(jax.jit(lambda *values: scalar(*values).variables), platforms=["cuda", "tpu"])
        assert exported(*values).platforms == ("cuda", "tpu")  # Export refuses a host callback.
    assert result.ok and result.variables[0].dtype == result.value.dtype == np.float32
    assert result.variables[0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
@pytest.mark.parametrize(
    ("attributes", "good", "bad"),
    [
        ({"nonpos": True}, -np.eye(2), np.eye(2)),
        ({"PSD": True}, np.ones((2, 2)), np.array([[1, 2], [2, 1.0]])),
        ({"NSD": True}, np.zeros((2, 2)), np.eye(2)),
        ({"bounds": [0, 2]}, np.eye(2), 3 * np.eye(2)),
        ({"sparsity": ([0, 1], [1, 0]), "nonneg": True}, 1 - 2 * np.eye(2), -np.ones((2, 2))),
    ],
)
def test_a_value_that_breaks_its_parameters_promise_makes_the_program_invalid(attributes, good, bad):
    X, M = cp.Variable((2, 2)), cp.Parameter((2, 2), **attributes)
    function = layer(cp.Problem(cp.Minimize(cp.sum(X)), [X >= M]))
    assert function.program(good).offset == 0 and np.isnan(function.program(bad).offset)


def test_what_is_out_of_reach_is_named():
    x, p = cp.Variable(name="x"), cp.Parameter(name="p")
    for objective, constraints, kind, cause in [
        (cp.Variable(integer=True, name="k"), [], cp.SolverError, "integer or boolean variable k"),
        (x, [cp.PowCone3D(x, x, x, cp.Parameter(value=0.5))], cp.error.DPPError, "the exponent of"),
        (x, [x >= 0, p * p * x <= 1], cp.error.DPPError, r"not DPP, because of: p . p . x"),
        (cp.sqrt(x), [], cp.error.DCPError, "not DCP, because of: minimize"),
    ]:
        with pytest.raises(kind, match=cause):
            layer(cp.Problem(cp.Minimize(objective), constraints))


def test_mistakes_in_the_lists_and_the_values_are_named(scalar):
    x, p = cp.Variable(name="x"), cp.Parameter(name="p")
    problem = cp.Problem(cp.Minimize(x), [x >= p])
    for call, cause in [
        (lambda: layer(problem, [], [x]), "got p 0 times"),
        (lambda: layer(problem, [p, p], [x]), "got p 2 times"),
        (lambda: layer(problem, [x], [p]), r"parameters\[0\]: got x"),
        (lambda: layer(problem, [p], x), "expected a list"),
        (lambda: scalar(1.0), r"expected 3.*a, upper, weight"),
        (lambda: scalar(1.0, np.ones(4), 1.0), r"parameter 1 \(upper\): got shape \(4,\).*vmap"),
        (lambda: scalar(1j, 1.0, 1.0), "expected real"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


def test_a_geometric_problem_with_a_power_cone_s_answer_survives_pickling():
    """The most of x^a·y on a budget, whose shares are a/(1 + a) and 1/(1 + a)."""
    x, a, prices = cp.Variable(2, pos=True), cp.Parameter(pos=True), cp.Parameter(2, pos=True)
    budget = prices @ x <= 1
    function = layer(
        cp.Problem(cp.Maximize(x[0] ** a * x[1]), [budget]), [a, prices], [x], constraints=[budget], gp=True
    )
    assert jax.eval_shape(function.program, 3.0, np.ones(2)).cone["exponential"] == jc.Exponential()
    function = pickle.loads(pickle.dumps(function))

    def found(a, prices):
        result = function(a, prices)
        return jnp.concatenate([result.variables[0], result.value[None], result.duals[0][None]])

    def closed(a, prices):
        x = jnp.stack([a, 1]) / (1 + a) / prices
        return jnp.append(x, jnp.stack([x[0] ** a * x[1], 1 + a]))

    ours, theirs = (jax.jit(lambda *at, f=f: jax.jvp(f, at, (1.0, jnp.array([0.3, -1])))) for f in (found, closed))
    np.testing.assert_allclose(ours(3.0, jnp.array([0.5, 2])), theirs(3.0, jnp.array([0.5, 2])), atol=1e-8)
    assert not np.any(ours(3.0, jnp.array([0.0, 2]))[1])
    with pytest.raises(cp.error.DGPError, match="not DGP, because of"):
        layer(cp.Problem(cp.Maximize(cp.sum(x)), [budget]), gp=True)


def test_a_power_cone_of_many_dimensions_with_its_duals():
    x, z, prices, alpha = cp.Variable(3), cp.Variable(), cp.Parameter(3), np.array([0.2, 0.3, 0.5])
    mean = cp.PowConeND(x, z, alpha)
    result = layer(cp.Problem(cp.Maximize(z), [mean, prices @ x <= 1]), [prices], [x], constraints=[mean])(
        np.arange(1.0, 4)
    )
    np.testing.assert_allclose(result.variables[0], alpha / [1, 2, 3], atol=1e-8)
    np.testing.assert_allclose(result.duals[0].ravel(), [*(result.value * np.arange(1, 4)), -1], atol=1e-8)
