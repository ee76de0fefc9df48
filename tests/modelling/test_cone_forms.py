"""Each convex function's value and cone form, against CVXPY's value of it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxcone as jc
from jaxcone import functions as f
from tests.io.samples import clarabel_solve
from tests.modelling.programs import formulated, optimal_value

RNG = np.random.default_rng(0)
X, POSITIVE, W = RNG.normal(size=(3, 4)), RNG.uniform(0.5, 2, (3, 4)), RNG.uniform(0.5, 2, 4)
Q = POSITIVE.T @ POSITIVE  # Its rank is 3 of 4.
Z = X + 1j * POSITIVE
S, H = X @ X.T + np.eye(3), Z @ Z.conj().T + np.eye(3)
KEY = jax.random.key(0)
norm = jnp.linalg.norm

# A function in JAX and in CVXPY, and a point.
CONVEX = {
    "abs": (abs, cp.abs, X),
    "maximum": (lambda u: jnp.maximum(u, u[::-1]), lambda u: cp.maximum(u, u[::-1]), X),
    "relu": (jax.nn.relu, cp.pos, X),
    "max": (lambda u: u.max(0), lambda u: cp.max(u, 0), X),
    "square": (jnp.square, cp.square, X),
    "powers": (lambda u: u**4 + abs(u) ** 1.5, lambda u: u**4 + cp.abs(u) ** 1.5, X),
    "powers on a domain": (lambda u: u**2.5 + u**-0.7, lambda u: u**2.5 + u**-0.7, POSITIVE),
    "exp": (lambda u: jnp.exp(u) + jnp.expm1(-u), lambda u: cp.exp(u) + cp.exp(-u) - 1, X),
    "softplus": (
        lambda u: jax.nn.softplus(u) - jax.nn.log_sigmoid(2 * u),
        lambda u: cp.logistic(u) + cp.logistic(-2 * u),
        X,
    ),
    "logaddexp": (lambda u: jnp.logaddexp(u[0], u[1, 0]), lambda u: cp.log(cp.exp(u[0]) + cp.exp(u[1, 0])), X),
    "logsumexp": (lambda u: jax.nn.logsumexp(u, 0, keepdims=True), lambda u: cp.log_sum_exp(u, 0), X),
    "logsumexp by hand": (lambda u: jnp.log(jnp.exp(u).sum()), cp.log_sum_exp, X),
    "norms": (
        lambda u: norm(u, axis=0) + norm(u, 1, 0) + norm(u, np.inf, 0) + norm(u) + norm(u[0], 3),
        lambda u: cp.norm(u, 2, 0) + cp.norm(u, 1, 0) + cp.norm(u, "inf", 0) + cp.norm(u, "fro") + cp.pnorm(u[0], 3),
        X,
    ),
    "squared norm": (lambda u: norm(u - 1, axis=1) ** 2, lambda u: cp.sum(cp.square(u - 1), 1), X),
    "quadratic form": (
        lambda u: 0.5 * (u[0] - W) @ Q @ (u[0] - W) - -u[1] @ X.T @ X @ u[1] + W @ u[2] ** 2 + f.quad_form(u[2], Q),
        lambda u: cp.quad_form(u[0] - W, Q) / 2 + cp.sum_squares(X @ u[1]) + W @ u[2] ** 2 + cp.quad_form(u[2], Q),
        X,
    ),
    "root of a form": (
        lambda u: jnp.sqrt(jnp.einsum("ti,ij,tj->t", u, Q, u)),
        lambda u: cp.norm(u @ POSITIVE.T, 2, 1),
        X,
    ),
    "rel_entr": (
        lambda u: special.rel_entr(u[0], u[1]) + special.rel_entr(2.0, u[2]),
        lambda u: cp.rel_entr(u[0], u[1]) + cp.rel_entr(2, u[2]),
        POSITIVE,
    ),
    "kl_div": (
        lambda u: jax.vmap(special.kl_div, (1, None), 1)(u, u[:, 0] + 1),
        lambda u: cp.kl_div(u, u[:, :1] + 1),
        POSITIVE,
    ),
    "huber": (lambda u: f.huber(u, 0.5), lambda u: cp.huber(u, 0.5), X),
    "quad_over_lin": (lambda u: f.quad_over_lin(u[1:], u[0, 0]), lambda u: cp.quad_over_lin(u[1:], u[0, 0]), POSITIVE),
    "inv_pos": (f.inv_pos, cp.inv_pos, POSITIVE),
    "sum_largest": (
        lambda u: f.sum_largest(u, 2.5) + f.sum_largest(u[0], 9),
        lambda u: cp.sum_largest(u, 2.5) + cp.sum(u[0]),
        X,
    ),
    "cvar": (lambda u: f.cvar(u, 0.6, axis=1)[1], lambda u: cp.cvar(u[1], 0.6), X),
    "matrix_frac": (lambda u: f.matrix_frac(u[:, :2] - 1, u), lambda u: cp.matrix_frac(u[:, :2] - 1, u), S),
    "max_eigenvalue": (f.max_eigenvalue, cp.lambda_max, H),
    "matrix norms": (lambda u: f.spectral_norm(u) + f.nuclear_norm(u), lambda u: cp.sigma_max(u) + cp.normNuc(u), X),
    "complex": (
        lambda u: abs(u) + norm(u) + jnp.vdot(u, u).real + (u[:, 0].conj() @ H @ u[:, 0]).real + f.nuclear_norm(u),
        lambda u: (
            cp.abs(u) + np.linalg.norm(Z) + np.linalg.norm(Z) ** 2 + (Z[:, 0].conj() @ H @ Z[:, 0]).real + cp.normNuc(u)
        ),
        Z,
    ),
}
CONCAVE = {
    "minimum": (lambda u: jnp.minimum(u, 0.2) + u.min(), lambda u: cp.minimum(u, 0.2) + cp.min(u), X),
    "roots": (lambda u: jnp.sqrt(u) + u**0.3, lambda u: cp.sqrt(u) + u**0.3, POSITIVE),
    "log": (
        lambda u: jnp.log(u) + jnp.log1p(u) + jnp.log2(u),
        lambda u: cp.log(u) * (1 + 1 / np.log(2)) + cp.log1p(u),
        POSITIVE,
    ),
    "entr": (special.entr, cp.entr, POSITIVE),
    "negative form": (lambda u: u[0] @ -Q @ u[0], lambda u: -cp.quad_form(u[0], Q), X),
    "geo_mean": (
        lambda u: f.geo_mean(u) + f.geo_mean(u[0], [1, 0, 2, 1]),
        lambda u: cp.geo_mean(cp.vec(u, "C")) + cp.geo_mean(u[0], [1, 0, 2, 1]),
        POSITIVE,
    ),
    "log_det": (lambda u: f.log_det(u) + f.min_eigenvalue(u), lambda u: cp.log_det(u) + cp.lambda_min(u), S),
    "complex log_det": (f.log_det, lambda u: cp.Constant(np.linalg.slogdet(H)[1]), H),
}


@pytest.mark.parametrize("name", CONVEX | CONCAVE)
def test_a_cone_form_is_tight_at_a_fixed_point(name):
    """The bound is in a constraint, so that a square takes its cone too."""
    (ours, theirs, point), sign = (CONVEX | CONCAVE)[name], 1 if name in CONVEX else -1
    wanted = np.real(theirs(cp.Constant(point)).value)
    weights = np.arange(1.0, wanted.size + 1)
    np.testing.assert_allclose(np.ravel(jax.jit(ours)(point)), wanted.ravel(), atol=1e-9)

    def constraints(z):
        return jc.equal(z[0], point), jc.at_most(sign * ours(z[0]).ravel(), z[1])

    value = optimal_value(lambda z: weights @ z[1], constraints, like=(point, weights))
    assert sign * value == pytest.approx(weights @ wanted.ravel(), rel=1e-6)


def rollout(u):
    def step(carry, row):
        x, cost, worst = carry
        x = 0.5 * x + row
        return (x, cost + norm(x) + x @ x, jnp.maximum(worst, abs(x).sum())), jnp.sin(x)

    _, cost, worst = lax.scan(step, (jnp.zeros(4), 0.0, 0.0), u)[0]
    return cost + worst


COMPOSED = {
    "scan": rollout,
    "nested loops": lambda u: lax.map(lambda row: lax.fori_loop(0, 3, lambda k, t: t + jnp.exp(row[k]), 0.0), u).sum(),
    "vmap": lambda u: jax.vmap(jax.jit(lambda v, w: jax.nn.logsumexp(v) + f.huber(v @ Q[:3, :3] @ v, w)), (1, 0))(
        u, W
    ).sum(),
    "entries of each curvature": lambda u: np.array([1, -2.0]) @ jnp.stack([abs(u).sum(), jnp.log(u[0, 0])]),
    "unused entries have no domain": lambda u: -jnp.where(X > 0, jnp.log(u), 0).sum() - jnp.sqrt(u)[0, 0],
    "branches": lambda u: lax.cond(W[0] > 0, lambda: norm(u), lambda: -jnp.log(u).sum()),
    "signs": lambda u: (jax.nn.relu(u) ** 3).sum() + norm(jnp.minimum(u, 0) - 1) + (abs(u).sum() + 1) ** 2,
    "random data": lambda u: jax.jit(lambda v: abs(jnp.polyval(v, jax.random.normal(KEY, (2,)))).sum())(u[0]),
    "checkpoint": jax.checkpoint(lambda u: jnp.cumsum(jax.nn.softplus(u)).max()),
}


@pytest.mark.parametrize("name", COMPOSED)
def test_functions_compose(name):
    value = optimal_value(COMPOSED[name], lambda u: jc.equal(u, X), like=X)
    assert value == pytest.approx(float(jax.jit(COMPOSED[name])(X)), rel=1e-6)


def test_a_traced_mask_chooses_between_any_functions_and_hides_missing_data():
    def cost(u, y):
        either = lax.cond(y[0] > 0, lambda: norm(u), lambda: abs(u).sum())
        return either + jnp.where(jnp.isnan(y), abs(u - 1) + abs(u + 1), abs(u - y)).sum()

    y = np.array([3, np.nan, -1, 2])
    program = jax.jit(lambda y: jc.formulate(lambda u: cost(u, y), lambda u: jc.equal(u, W), like=W))(y)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(program))
    assert clarabel_solve(program)[0] == pytest.approx(float(cost(W, y)), rel=1e-6)


def test_zeros_in_a_quadratic_form_leave_an_unknown_free():
    def forms(F):
        def constraints(u):
            return jc.at_most(u @ (F @ F.T) @ u, 1), jc.at_most(F[:, 0] @ u**2, 1)

        return [A.T @ A for A in jc.formulate(jnp.sum, constraints, like=np.zeros(3)).A["constraints"]]

    F, change = np.array([[0.0, 0], [2, 1], [1, -1]]), np.ones((3, 2))
    (full, diagonal), (slope, _) = jax.device_get(jax.jit(lambda F: jax.jvp(forms, (F,), (change,)))(F))
    np.testing.assert_allclose([full, diagonal], [F @ F.T, np.diag(F[:, 0])], rtol=1e-12, atol=0)
    np.testing.assert_allclose(slope, change @ F.T + F @ change.T, atol=1e-12)


def test_a_limit_belongs_to_its_own_entry_and_weight():
    def turned(u):
        return jc.at_most(lax.reshape(abs(u), (2, 2), (1, 0)), np.array([[1, 2], [3, 4]]))

    assert optimal_value(lambda u: -u[0, 1], turned, like=np.eye(2)) == pytest.approx(-3)
    program = formulated(jnp.sum, lambda u: jc.at_most(0 * u.max(), -1), like=W)
    assert not program.A["constraints"].any() and (program.b["constraints"] < 0).all()


def test_a_bound_on_the_unknown_gives_it_a_sign():
    def constraints(u):
        return jc.between(0.25, u[0], 9), jc.at_most(u[1], -1)

    assert optimal_value(lambda u: u[0] ** 3 + 3 / u[0] + (-u[1]) ** 3, constraints, like=np.zeros(2)) == pytest.approx(
        5
    )
    for bound in (lambda u: jc.at_least(u, -1), lambda u: jc.at_least(u, u[::-1]), lambda u: jc.at_most(u, 0)):
        with pytest.raises(ValueError, match="may be negative"):
            formulated(lambda u: u[0] ** 3, bound, like=np.zeros(2))


@pytest.mark.parametrize(
    ("objective", "constraint", "new", "rows"),
    [
        (lambda u: norm(u - 1) ** 2, lambda u: jc.at_most(abs(u), 2), 0, 2 * 50),
        (jnp.sum, lambda u: jc.at_most(2 * u @ u, 1), 0, 51),
        (jnp.sum, lambda u: jc.at_most(norm(u[1:]), u[0]), 0, 50),
        (lambda u: norm(u, np.inf), lambda u: jc.at_least(u.min(), 1), 1, 3 * 50),
        (lambda u: jax.nn.softplus(u)[:10].sum(), lambda u: None, 2 * 10, 6 * 10),
        (lambda u: abs(u).sum() + abs(u) @ np.arange(50), lambda u: None, 50, 2 * 50),
    ],
)
def test_a_form_is_as_small_as_by_hand(objective, constraint, new, rows):
    program = jax.eval_shape(lambda: jc.formulate(objective, constraint, like=np.zeros(50), sparse=True))
    matrices = jax.tree.leaves(program.A, lambda node: isinstance(node, jc.Sparse))
    assert program.c.size == 50 + new and sum(matrix.shape[0] for matrix in matrices) == rows
    assert sum(len(matrix.pattern) for matrix in matrices) <= 2 * rows


@pytest.mark.parametrize(
    "name", ["huber", "quad_over_lin", "cvar", "matrix_frac", "matrix norms", "geo_mean", "log_det"]
)
def test_outside_a_model_a_function_has_derivatives(name):
    (ours, _, point), h = (CONVEX | CONCAVE)[name], 1e-6
    direction = np.random.default_rng(1).normal(size=point.shape)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda t: ours(point + t * direction).sum())))(
        np.array([-h, 0, h])
    )
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / (2 * h), rel=1e-6)
