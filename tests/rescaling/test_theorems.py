"""The results of Belloni, Freund and Vempala at their own constants, with widths computed in NumPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.feasibility.separation.direct import Direct
from jaxcone.feasibility.separation.probabilistic import auxiliary_width
from jaxcone.feasibility.separation.product import Product
from jaxcone.feasibility.separation.search import advance, begin
from jaxcone.feasibility.separation.stack import BlockStack
from jaxcone.methods import DeterministicRescaledPerceptron, RescaledPerceptron
from tests.common import unit
from tests.rescaling.checks import ORTHANT, needles, second_order_width, width_and_center

N, RUNS = 3, 64
SIGMA = 1 / (32 * N)
PAPER = RescaledPerceptron(paper=True)


def test_the_papers_constants():
    assert PAPER.constants(N) == (SIGMA, 1024 * N**2, int(1024 * N**2 * math.log(N)))
    assert PAPER.constants(N, 0.5).improvement_steps == int(4096 * N**2 * math.log(N))


@pytest.fixture(scope="module")
def phases():
    """For cones of several shapes: rows, width, centre, Step 4's output, its visits to 4(a), and the next width."""
    A = needles(0, np.geomspace(1e-4, 1e-3, RUNS), 6, N)[0]
    A[::2, :2] = unit(A[::2, :2] + 0.2 * needles(0, np.geomspace(1e-4, 1e-3, RUNS), 6, N)[1][::2, None])
    # Opened on one side, some are wide. They are squeezed until Lemma 5.2 applies.
    for i in range(RUNS):
        while width_and_center(A[i])[0] > SIGMA:
            A[i] = unit(A[i] - 0.5 * np.outer(A[i] @ (z := width_and_center(A[i])[1]), z))
    constants = PAPER.constants(N)._replace(perceptron_steps=0)

    def improve(case):
        first = begin(Product.of([BlockStack.of(ORTHANT, case[0])], Direct()), N, float, case[1])
        step = lambda pair: (advance(pair[0], constants), pair[0].x)  # noqa: E731
        last, x = jax.lax.while_loop(lambda pair: pair[0].rescalings == 0, step, (first, jnp.zeros(N)))
        return x, last.visits, last.rescaling

    run = jax.jit(lambda *cases: jax.lax.map(improve, cases))
    x, visits, B = map(np.asarray, run(A, jax.random.split(jax.random.key(0), RUNS)))
    np.testing.assert_allclose(
        unit(B.reshape(RUNS, -1)), unit((np.eye(N) + x[:, None] * x[..., None]).reshape(RUNS, -1))
    )
    widths, centers = map(np.array, zip(*map(width_and_center, A), strict=True))
    return A, widths, centers, x, visits, np.array([width_and_center(system)[0] for system in A @ B])


def test_lemma_4_1(phases):
    _, widths, centers, x, _, after = phases
    moved = centers + (widths - np.sum(x * centers, 1))[:, None] * x / 2
    assert (after >= (1 - SIGMA) / math.sqrt(1 + 3 * SIGMA**2) / np.linalg.norm(moved, axis=1) * widths).all()


def test_lemma_5_1(phases):
    A, _, centers, x, visits, _ = phases
    assert np.einsum("rmn,rn->rm", A, x).min() >= -SIGMA
    assert np.mean((visits == 1) & (np.sum(x * centers, 1) >= 1 / math.sqrt(N))) >= 1 / 8


def test_lemma_5_2(phases):
    _, widths, _, _, _, after = phases
    assert (after >= (1 - 1 / (32 * N) - 1 / (512 * N**2)) * widths).all()
    assert np.mean(after >= (1 + 1 / (3.02 * N)) * widths) >= 1 / 8


def run_at(method, widths):
    A, keys = needles(1, widths, 6, N)[0], jax.random.split(jax.random.key(1), len(widths))
    result = jax.jit(jax.vmap(lambda A, key: jc.find_feasible(A, method=method, key=key, history=1)))(A, keys)
    assert result.ok.all() and (np.einsum("rmn,rn->rm", A, result.x) > 0).all()
    return np.asarray(result.steps), {name: np.asarray(column[:, 0]) for name, column in result.history.items()}


def test_theorem_5_1():
    """Against the smaller term of its maximum, the only one that depends on the width."""
    widths = np.array([SIGMA * 1.01, 1e-3, 1e-4, 1e-5, 1e-6])
    steps, last = run_at(PAPER, widths)
    iterations = last["rescalings"] + 1
    assert iterations[0] == 1 and iterations[-1] > 5
    assert (last["visits"][1:] + 1 <= 139 * N * np.log(SIGMA / widths[1:])).all()
    assert (steps >= last["rescalings"] * 1024 * N**2).all()
    assert (steps <= iterations * (1024 * N**2 + 1) + last["visits"] * (1024 * N**2 * math.log(N) + 1)).all()


def test_deterministic_phases_have_the_papers_length():
    widths = np.array([1e-3, 1e-6])
    steps, last = run_at(DeterministicRescaledPerceptron(paper=True), widths)
    np.testing.assert_array_equal(last["rescalings"], (steps - 1) // (6 * N * 6**2))
    assert 0 < last["rescalings"][0] < last["rescalings"][1] <= N * -np.log2(widths[1])


def test_proposition_6_1():
    """On 2 × 2 matrices, which form a second-order cone in ℝ³, so that a grid over its directions finds a ball."""
    rng, checked = np.random.default_rng(4), 0
    tilt, turn = np.meshgrid(np.pi / 4 * (1 - np.geomspace(1e-5, 1, 150)), np.linspace(0, 2 * np.pi, 200))
    w = np.stack([np.cos(tilt), np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn)], -1).reshape(-1, 3)
    for _ in range(150):
        A, x = rng.normal(size=(3, 3)) + np.diag([2, 0, 0]), unit(rng.normal(size=3))
        norm, lengths, products = np.linalg.norm(A, 2), np.linalg.norm(w @ A, axis=1), w @ A @ x
        t = min(0.999 * np.max(-products / lengths), 0.499)
        if t < 0.05 or second_order_width(A) < 0.05:
            continue
        # The grid can only overstate ρ(A), and so the claim. The second inequality's slack has a slope of (1 + u)‖A‖.
        u, condition, checked = t / 2, norm / lengths.min(), checked + 1
        balls = np.minimum(np.sin(np.pi / 4 - tilt.ravel()), -(u * lengths + products) / ((1 + u) * norm))
        assert balls.max() >= auxiliary_width(t, 2, condition) == pytest.approx((t - u) / (3 * 2**0.5 * condition))
    assert checked > 30
