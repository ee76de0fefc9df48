"""What the rules cannot prove convex is refused, with the user's line and the rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxcone as jc
from jaxcone import functions as f

norm = jnp.linalg.norm


@jax.jit
def softplus(u):
    """It has the name of JAX's function, and differs from it in one sign."""
    return jnp.where(u != u, u, jnp.maximum(u, 0) - jnp.log1p(jnp.exp(-abs(u))))


def logsumexp(u):
    shift = lax.stop_gradient(u.max())
    return jnp.log(jnp.exp(u - shift).sum()) + 2 * shift


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda u, w: w @ u - jax.nn.softplus(u).sum(), "got softplus, which is convex, with a negative weight"),
        (lambda u, w: abs(u).sum() - jax.nn.logsumexp(w * u), "got logsumexp, which is convex, with a negative"),
        (lambda u, w: jnp.log(u).sum(), "got log, which is concave. The rules minimise only what is convex"),
        (lambda u, w: w[0] * (abs(u[0]) - abs(u[1])), "got abs"),
        (lambda u, w: -(norm(u) ** 2), "negative weight"),
        (lambda u, w: jnp.sqrt(abs(u)).sum(), "got abs, which is convex, in an argument of sqrt.* has to be concave"),
        (lambda u, w: ((abs(u) - 1) ** 2).sum(), "affine, or convex and nonnegative"),
        (lambda u, w: -special.entr(jnp.sqrt(u)).sum(), "argument of entr.* has to be affine"),
        (lambda u, w: jnp.clip(u, 0, 1).sum(), "rule of composition"),
        (lambda u, w: u @ jnp.log(u), "got log, which is concave, in a product.*entr"),
        (lambda u, w: abs(u @ np.diag([1.0, -1]) @ u), "matrix is not semidefinite"),
        (lambda u, w: f.huber(u[0], u[1]), "got huber, which takes"),
        (lambda u, w: lax.scan(lambda c, v: (abs(v) - c, None), 0.0, u)[0], "negative weight"),
        (lambda u, w: jnp.where(w > 0, -abs(u), 0).sum(), "negative weight"),
        (lambda u, w: jnp.fft.fft(abs(u)).real[1], "got abs"),
        (lambda u, w: norm(jnp.outer(w, u), 2), "got norm, which takes svd.*spectral_norm"),
        (lambda u, w: softplus(u).sum(), "in softplus"),
        (lambda u, w: logsumexp(u), "stop_gradient"),
    ],
)
def test_an_objective_is_refused_though_its_data_are_traced(objective, message):
    with pytest.raises(ValueError, match=f"(?s)objective: .*{message}") as caught:
        jax.eval_shape(lambda w: jc.formulate(lambda u: objective(u, w), like=w), np.ones(2))
    assert f'File "{__file__}", line' in str(caught.value)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda u: jc.at_least(norm(u), 1), "got norm, which is convex, on the wrong side"),
        (lambda u: jc.between(1, u @ u, 2), "on the wrong side"),
        (lambda u: jc.equal(jnp.exp(u), 1), r"got exp, which is convex, expected an affine expression in Zero\(\)"),
        (lambda u: jc.norm_at_most(u, abs(u[0])), "takes a concave limit"),
        (lambda u: jc.at_most(np.array([1, -1]) @ u**2, 1), "weights of both signs"),
        (lambda u: jc.at_most(jnp.trace(u[:, None] * u[::-1][None]), 1), "product of unknowns"),
    ],
)
def test_a_constraint_is_refused_by_its_name_and_line(constraint, message):
    with pytest.raises(ValueError, match=rf"(?s)constraints\['b'\]: .*{message}.*lambda u: jc\."):
        jc.minimize(jnp.sum, lambda u: {"a": jc.at_most(abs(u), 1), "b": constraint(u)}, like=np.ones(2))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: f.huber(1.0, -1), ValueError, "M: got -1"),
        (lambda: f.cvar(np.ones(3), 1), ValueError, "beta: got 1"),
        (lambda: f.sum_largest([], 1), ValueError, "x: got no entries"),
        (lambda: f.geo_mean(np.ones(3), [1, 2]), ValueError, "p: .*3 finite weights"),
        (lambda: f.log_det(np.ones((2, 3))), ValueError, r"X: got shape \(2, 3\)"),
        (lambda: f.matrix_frac(np.ones(3), np.eye(2)), ValueError, "as many rows as P"),
        (lambda: f.quad_over_lin(1, [1, 2]), ValueError, "y: got shape"),
        (lambda: jc.between([0, 0], np.ones(3), 1), ValueError, "lower and value: got shapes"),
        (lambda: jc.at_most(1j, 1), TypeError, "expected real numbers"),
        (lambda: jc.Symmetric(0), ValueError, "n: got 0"),
    ],
)
def test_a_bad_argument_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
