"""Derivatives of every output in every input, on every cone, against central differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.common import pick, stack
from tests.solve import checks
from tests.solve.checks import planted


def outputs(result):
    leaves = jax.tree.leaves((result.x, result.s, result.y, result.value))
    return jnp.concatenate([part.ravel() for leaf in leaves for part in (leaf.real, leaf.imag)])


def moved(program, direction, t):
    return jax.tree.map(lambda leaf, change: leaf + t * change, program, direction)


def directions(program, seed):
    """One random direction for each leaf of the data, and one for all of them together."""
    rng = np.random.default_rng(seed)
    leaves, structure = jax.tree.flatten(program)
    noise = [
        rng.standard_normal(leaf.shape) * (np.exp(1j * rng.uniform(0, 6, leaf.shape)) if np.iscomplexobj(leaf) else 1)
        for leaf in leaves
    ]
    choices = [*np.eye(len(leaves)), np.full(len(leaves), 0.3)]
    return [
        structure.unflatten([0.3 * weight * part for weight, part in zip(row, noise, strict=True)]) for row in choices
    ]


@pytest.fixture(scope="module", params=[None, 0.05], ids=["exact", "smoothed"])
def differences(request):
    """The smoothing, the cases, and their first and second differences, each from five very accurate solves."""
    smoothing, step = request.param, 2e-3
    programs, changes, starts = [], [], []
    for seed in range(2):
        program, (x, s, y, _) = planted(seed)
        for direction in directions(program, seed):
            programs.append(program), changes.append(direction), starts.append((x, s, y))

    def accurate(program, direction, point, t):
        start = jc.Solution(0, 0, None, 0, *point, 0, 0, 0)
        result = jc.solve(moved(program, direction, t), tol=1e-13, start=start, smoothing=smoothing)
        return outputs(result), result.ok

    cases = stack(programs), stack(changes)
    values, ok = jax.vmap(jax.vmap(accurate, (0, 0, 0, None)), (None, None, None, 0))(
        *cases, stack(starts), step * np.arange(-2, 3)
    )
    assert ok.all()
    first = np.tensordot([1, -8, 0, 8, -1], values, 1) / (12 * step)
    second = np.tensordot([-1, 16, -30, 16, -1], values, 1) / (12 * step**2)
    return smoothing, cases, first, second


def test_first_and_second_derivatives_inside_scan(differences):
    smoothing, cases, first, second = differences
    weights = np.random.default_rng(0).standard_normal(first.shape[1])

    def derivatives(program, direction):
        def in_scan(t):
            def body(total, share):
                result = jc.solve(moved(program, direction, share * t), tol=1e-12, smoothing=smoothing)
                return total + outputs(result), None

            return jax.lax.scan(body, jnp.zeros_like(weights), jnp.ones(1))[0]

        def both_modes(t):
            reverse = jax.grad(lambda t: weights @ in_scan(t))(t)
            return reverse, jax.jvp(in_scan, (t,), (1.0,))[1]

        return jax.jvp(both_modes, (0.0,), (1.0,))

    (reverse, forward), (over_reverse, over_forward) = jax.jit(jax.vmap(derivatives))(*cases)
    np.testing.assert_allclose(forward, first, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(over_forward, second, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(reverse, forward @ weights, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(over_reverse, over_forward @ weights, rtol=1e-7, atol=1e-7)


def test_float32_gradients_are_within_a_hundredth_of_float64():
    batch = stack([planted(seed, ("eq", "lin", "soc", "psd"))[0] for seed in range(16)])
    gradient = jax.jit(jax.vmap(jax.grad(lambda program: jnp.sum(jnp.sin(jc.solve(program).x)))))
    with jax.numpy_dtype_promotion("strict"):
        narrow = gradient(jax.tree.map(np.float32, batch))
    assert {leaf.dtype for leaf in jax.tree.leaves(narrow)} == {np.dtype(np.float32)}
    got, expected = (
        np.hstack([np.reshape(leaf, (16, -1)) for leaf in jax.tree.leaves(tree)]) for tree in (narrow, gradient(batch))
    )
    assert (np.linalg.norm(got - expected, axis=1) <= 0.01 * np.linalg.norm(expected, axis=1)).all()


def test_smoothing_gives_the_central_path_and_tends_to_the_solution():
    program, (x, *_) = planted(0)
    levels = np.array([100, 1, 1e-2, 1e-4, 1e-6, 0, -1])
    run = jax.jit(jax.vmap(lambda program, mu: jc.solve(program, smoothing=mu), (None, 0)))
    results = run(program, levels)
    assert results.status.tolist() == [jc.Status.SOLVED] * 6 + [jc.Status.INVALID_INPUT]
    for index, mu in enumerate(levels[:5]):
        point = pick(results, index)
        s, y, close = point.s, point.y, {"atol": 1e-6 * mu + 1e-12}
        np.testing.assert_allclose(s["lin"] * y["lin"], mu, **close)
        np.testing.assert_allclose(s["psd"] @ y["psd"], mu * np.eye(3), **close)
        np.testing.assert_allclose(np.sum(s["soc"] * y["soc"], 1), 2 * mu, **close)
        np.testing.assert_allclose(s["soc"][:, :1] * y["soc"][:, 1:] + y["soc"][:, :1] * s["soc"][:, 1:], 0, **close)
        np.testing.assert_allclose(
            program.P @ point.x + program.c + checks.transposed(program.A, y), 0, atol=1e-6 * max(1, mu)
        )
        assert min(checks.depth(s), checks.depth(y)) > 0
        assert np.linalg.norm(point.x - x) <= 20 * mu
    A, b = {**program.A, "lin": np.zeros((5, 8))}, {**program.b, "lin": -np.ones(5)}
    assert (run(dataclasses.replace(program, A=A, b=b), levels).status[:6] == jc.Status.INFEASIBLE).all()
