"""The results of convex models, against closed forms: duals, slacks, derivatives, starts and printing."""

import logging
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcone as jc

norm = jnp.linalg.norm
TARGET = np.array([3.0, -0.5, 2.0, -4.0])


def shrink(target, fee, room, **options):
    """The answer is the target moved toward 0 by the fee, if there is room for it."""
    return jc.minimize(
        lambda x: ((x - target) ** 2).sum() / 2 + fee * abs(x).sum(),
        lambda x: {"room": jc.at_most(norm(x, 1), room)},
        like=target,
        **options,
    )


def test_a_traced_weight_and_a_slack_norm():
    def judged(target, fee, room):
        result = shrink(target, fee, room)
        return jnp.append(result.x, jnp.stack([result.value, result.s["room"]])), (result, jc.diagnose(result))

    fees, rooms = np.array([1.0, 0.0, 1.0, -1.0]), np.array([50.0, 50, 3, 50])
    solve = jax.jit(jax.vmap(jax.jacrev(judged, (0, 1), has_aux=True), (None, 0, 0)))
    (by_target, by_fee), (results, diagnoses) = jax.device_get(solve(TARGET, fees, rooms))
    assert results.status.tolist() == [1, 1, 1, jc.Status.INVALID_INPUT] and not diagnoses.doubtful[:2].any()
    np.testing.assert_allclose(results.x[:3], [[2, 0, 1, -3], TARGET, [1, 0, 0, -2]], atol=1e-7)
    np.testing.assert_allclose([results.s["room"], results.y["room"]], [[44, 40.5, 0, 0], [0, 0, 1, 0]], atol=1e-7)
    np.testing.assert_allclose(by_target[:2, :4], [np.diag([1, 0, 1, 1]), np.eye(4)], atol=1e-7)
    np.testing.assert_allclose(
        by_fee[[0, 1, 3]], [[-1, 0, -1, 1, 6, 3], [-1, 1, -1, 1, 9.5, 4], np.zeros(6)], atol=1e-6
    )
    with pytest.raises(jc.SolveError, match="Instance 3: a traced weight or parameter in the objective"):
        results.raise_if_failed()
    with pytest.raises(TypeError, match=r"call diagnose\(result\) in the function that solves"):
        jc.diagnose(results)


def test_calls_outside_jit_share_their_code_and_take_any_start(caplog):
    first = shrink(TARGET, 1.25, 50.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second = shrink(2 * TARGET, 1.5, 40.0)
    assert first.ok and not [record for record in caplog.records if "ompil" in record.message]
    np.testing.assert_allclose(second.x, [4.5, 0, 2.5, -6.5], atol=1e-8)
    with pytest.raises(ValueError, match="negative weight"):
        shrink(TARGET, -1.25, 50.0)

    stored = pickle.loads(pickle.dumps(second))
    assert shrink(2 * TARGET, 1.5, 40.0, start=stored).steps == 0
    guessed = shrink(2 * TARGET, 1.5, 40.0, start=[4.4, 0.1, 2.6, -6.4])
    assert guessed.ok and guessed.steps < second.steps
    np.testing.assert_allclose(guessed.x, second.x, atol=1e-8)
    with pytest.raises(ValueError, match="start: got the shapes"):
        shrink(TARGET, 1.25, 50.0, start=np.zeros(3))


def test_the_dual_of_a_limit_is_the_slope_of_the_value():
    def solve(limits, Q, is_used):
        def constraints(x):
            return [
                jc.at_most(0.5 * x[:2] @ Q @ x[:2], limits[0]),
                jc.at_most(abs(x[2]) / 2, limits[1]),
                jc.at_least(jnp.minimum(-x[3], 7), -limits[2]),
                jc.at_least(jnp.where(is_used, jnp.log(-x[4]), 0) + 0 * x[0], 0),
                jc.at_most(x[4], 5),
            ]

        result = jc.maximize(jnp.sum, constraints, like=np.zeros(5))
        return result.value, result

    Q = np.stack([np.eye(2), np.ones((2, 2)), np.diag([1.0, -1]), np.eye(2)])
    limits = np.array([[4.0, 1, 3]] * 3 + [[np.inf, 1, 3]])
    both = jax.jit(jax.vmap(jax.grad(solve, (0, 1), has_aux=True)))
    (slopes, by_Q), results = jax.device_get(both(limits, Q, np.array([True, False, True, True])))
    assert results.status.tolist() == [1, 1, jc.Status.INVALID_INPUT, jc.Status.UNBOUNDED]
    np.testing.assert_allclose(results.value[:2], [4 + 2 + 3 - 1, 8**0.5 + 2 + 3 + 5])
    np.testing.assert_allclose(slopes[:2], [[0.5, 2, 1], [8**-0.5, 2, 1]], rtol=1e-7)
    np.testing.assert_allclose(np.transpose(results.y[:3])[:2], slopes[:2], rtol=1e-7)
    np.testing.assert_allclose(by_Q[0], -np.ones((2, 2)), rtol=1e-7)
    with pytest.raises(jc.SolveError, match=r"weight or parameter in the constraint \[0\]"):
        results.raise_if_failed()


def test_matrix_and_complex_unknowns():
    S, c = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([3 + 4j, 1j])
    H = np.array([[1, 2j], [-2j, 1]])

    def cost(z):
        X, Y, w = z
        return jnp.vdot(S, X) - jc.functions.log_det(X) + jnp.trace(H @ Y).real + norm(w - c) ** 2

    def constraints(z):
        _, Y, w = z
        return jc.within(jc.PSD(), Y), jc.equal(jnp.trace(Y).real, 1), jc.at_most(abs(w[0]), 1), jc.equal(w[1], 2)

    result = jc.minimize(cost, constraints, like=(jc.Symmetric(2), jc.Hermitian(2), c))
    for found, wanted in zip(result.x, (np.linalg.inv(S), [[0.5, -0.5j], [0.5j, 0.5]], [0.6 + 0.8j, 2]), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    np.testing.assert_allclose(np.array(result.y[2:]), [8, -4 + 2j], atol=1e-6)


def test_a_loop_carries_its_result_in_float32():
    targets = np.float32([TARGET, 1.01 * TARGET])

    def step(last, target):
        result = shrink(target, 1.0, 50.0, start=last)
        return result, result.x

    first = jax.tree.map(jnp.zeros_like, jax.eval_shape(shrink, targets[0], 1.0, 50.0))
    last, path = lax.scan(step, first, targets)
    assert last.ok and path.dtype == np.float32
    np.testing.assert_allclose(path, np.sign(targets) * np.maximum(abs(targets) - 1, 0), atol=1e-5)


def test_a_status_and_the_steps_print(capsys):
    result = jax.jit(lambda target: shrink(target, 1.0, 50.0, verbose=True, history=50))(TARGET)
    jax.effects_barrier()
    *table, outcome = capsys.readouterr().out.splitlines()
    assert outcome == "SOLVED, with the value 7.625" and table == str(result.history).splitlines()
    assert table[0].split()[:3] == ["step", "objective", "primal_residual"] and len(table) == result.steps + 2

    status = result.status
    assert (str(status), f"{status}", f"{status:d}", str(status + 0)) == ("SOLVED", "SOLVED", "1", "1")
    assert status == jc.Status.SOLVED and status.block_until_ready().dtype == np.int32 and jc.Status(int(status)) == 1
    assert jax.jit(jnp.negative)(status) == -1 and jnp.stack([status, status]).tolist() == [1, 1]
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((result, jax.tree.map(abs, result.history))))


def test_a_batch_shares_the_data_of_a_curved_constraint():
    rows = np.random.default_rng(0).normal(size=(300, 20))

    def nearest(target):
        return jc.minimize(lambda u: ((u - target) ** 2).sum(), lambda u: jc.at_most((rows @ u).max(), 1), like=target)

    assert "7x300x20x" not in jax.jit(jax.vmap(nearest)).lower(np.ones((7, 20))).as_text()
