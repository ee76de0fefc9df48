"""The guarantees of Theorems 2 and 3 and of the search, against `InteriorPoint`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import cones, primal_dual
from jaxcone.methods import MultiplicativeWeights

# The dual minimises t over y = (u, t), with Σ uⱼ Aⱼ + t·e − c in a product cone and ‖u‖ ≤ 1.
CONE = (jc.Nonnegative(), jc.SecondOrder(), jc.PSD())
_rng = np.random.default_rng(0)
IDENTITY = (np.ones(3), np.array([2**0.5, 0, 0]), np.eye(2))
TILTS = tuple(0.3 * _rng.normal(size=(*e.shape, 2)) for e in IDENTITY)
TILTS = (*TILTS[:2], (TILTS[2] + TILTS[2].swapaxes(0, 1)) / 2)
C = tuple(e + 0.2 * _rng.normal(size=e.shape) for e in IDENTITY)
C = (*C[:2], (C[2] + C[2].T) / 2)
A = tuple(np.concatenate([tilt, e[..., None]], -1) for tilt, e in zip(TILTS, IDENTITY, strict=True))
EASY_A, EASY_C, B = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0.0]]), np.array([-1.0, 0, 0]), np.array([0, 0, 1.0])
WIDTH = 2.5


def split(sign):
    """Theorem 2's form, or for −1 its mirror image in Theorem 3's, with y and the optimum negated."""
    c = jax.tree.map(lambda leaf: sign * leaf, C)
    return primal_dual.SplitProgram(B, A, c, CONE, EASY_A, sign * EASY_C, jc.SecondOrder(), maximize=sign > 0)


def oracle(sign, weights, alpha):
    pull = sum(jnp.tensordot(p, tilt, p.ndim) for p, tilt in zip(weights, TILTS, strict=True))
    return jnp.append(sign * pull / jnp.linalg.norm(pull), alpha)


@pytest.fixture(scope="module")
def optimum():
    negated = jax.tree.map(np.negative, ((A, EASY_A), (C, EASY_C)))
    solution = jax.jit(jc.solve)(jc.Program(B, *negated, (CONE, jc.SecondOrder())))
    assert solution.ok
    return float(solution.value)


def lowest(element):
    line, ray, matrix = map(np.asarray, element)
    return min(line.min(), (ray[0] - np.linalg.norm(ray[1:])) / 2**0.5, np.linalg.eigvalsh(matrix)[0])


def check_dual(sign, result):
    y = sign * np.asarray(result.y)
    assert lowest([a @ y - c for a, c in zip(A, C, strict=True)]) >= -1e-12 and np.linalg.norm(y[:2]) <= 1 + 1e-12
    np.testing.assert_allclose(result.dual_value, B @ result.y)


def check_primal(sign, result):
    x, easy = [np.asarray(leaf) for leaf in result.x], np.asarray(result.easy_x)
    assert lowest(x) >= -1e-12 and easy[0] >= np.linalg.norm(easy[1:]) * (1 - 1e-14)
    image = sum(np.tensordot(p, a, p.ndim) for p, a in zip(x, A, strict=True)) + easy @ EASY_A
    np.testing.assert_allclose(image, B, atol=1e-7)
    value = sum(np.sum(p * c) for p, c in zip(x, C, strict=True)) + easy @ EASY_C
    np.testing.assert_allclose(result.primal_value, sign * value)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_feasibility_test_keeps_its_theorem(optimum, sign):
    test = jax.jit(functools.partial(primal_dual.feasibility_test, split(sign), functools.partial(oracle, sign)))
    for ratio in (0.6, 0.94, 0.999, 1.001, 1.3):
        alpha, epsilon = ratio * optimum, 0.05
        count = np.ceil(4 * WIDTH**2 * np.log(cones.rank(CONE, C)) / (epsilon * alpha) ** 2)
        steps, rate = primal_dual.schedule(7, WIDTH, 1, alpha, epsilon)
        np.testing.assert_allclose([steps, rate], [count, np.sqrt(np.log(7) / count)])
        result = jax.device_get(test(WIDTH, sign * alpha, epsilon))
        assert result.ok
        if result.separated:
            check_primal(sign, result)
            assert alpha <= sign * result.primal_value <= optimum + 1e-7 and result.steps <= count + 1
        else:
            check_dual(sign, result)
            assert optimum - 1e-7 <= sign * result.dual_value <= (1 + epsilon) * alpha and result.steps == count + 1
    # A width that is far too small voids the theorem, and the result says so.
    assert test(0.01, sign * 0.94 * optimum, 0.05).status == jc.Status.INACCURATE
    assert jax.eval_shape(jax.vmap(test, (None, 0, None)), WIDTH, np.ones(2), 0.05).y.shape == (2, 3)
    assert test(-1.0, sign * optimum, 0.05).status == jc.Status.INVALID_INPUT


@pytest.mark.parametrize(("sign", "schedule"), [(1, "paper"), (-1, "adaptive")])
def test_the_search_brackets_the_optimum(optimum, sign, schedule):
    method = MultiplicativeWeights(schedule=schedule, early_stopping=False)
    ends, tol = sorted([sign * 0.5, sign * 2.0]), 0.03 if schedule == "paper" else 0.005
    play = functools.partial(oracle, sign)
    search = functools.partial(primal_dual.search, split(sign), play, method=method, tol=tol, max_steps=10**6)
    result = jax.device_get(jax.jit(search)(WIDTH, *ends))
    assert result.ok
    check_primal(sign, result)
    check_dual(sign, result)
    assert (1 - tol) * optimum <= sign * result.primal_value <= optimum <= sign * result.dual_value
    assert sign * result.dual_value <= optimum / (1 - tol)


def test_solve_with_bounds(optimum):
    negated = jax.tree.map(np.negative, ((A, EASY_A), (C, EASY_C)))
    # One more unknown, which an equality ties to t, carries the objective.
    rows = jax.tree.map(lambda a: np.concatenate([a, 0 * a[..., :1]], -1), negated[0])
    cone = (CONE, jc.SecondOrder(), jc.Zero())
    program = jc.Program(np.eye(4)[3], (*rows, np.array([[0, 0, 1, -1.0]])), (*negated[1], np.zeros(1)), cone)
    solution = jc.solve(program, method=MultiplicativeWeights(x_bound=3, trace_bound=4), tol=5e-3)
    assert solution.ok
    np.testing.assert_allclose(solution.value, optimum, atol=0.03)
    with pytest.raises(ValueError, match="x_bound"):
        jc.solve(program, method=MultiplicativeWeights())
    with pytest.raises(TypeError, match="neither P"):
        jc.solve(jc.Program([1.0], [[1.0]], [1.0], jc.Nonnegative(), [[1.0]]), method=MultiplicativeWeights())


@pytest.mark.parametrize("settings", [{"schedule": "fast"}, {"x_bound": 0}, {"patience": 0}, {"stall": np.nan}])
def test_bad_settings_raise(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        MultiplicativeWeights(**settings)
