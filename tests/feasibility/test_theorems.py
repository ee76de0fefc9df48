"""The theorems of Soheili and Peña and of Ramdas and Peña, on systems of known width."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog, nnls
from scipy.special import softmax

import jaxcone as jc
from jaxcone.methods import NormalizedPerceptron, Perceptron, PerceptronVonNeumann, SmoothPerceptron, VonNeumann
from tests.common import each, stack, unit
from tests.feasibility import systems
from tests.feasibility.systems import assert_certificate, assert_point

M, N, EPSILON, KEPT = 16, 4, 1e-8, 3000
METHODS = [Perceptron(), NormalizedPerceptron(), SmoothPerceptron(), VonNeumann(), PerceptronVonNeumann()]

_rng = np.random.default_rng(0)
WIDTHS = np.repeat([0.3, 0.1, 0.03, 0.01], 3)
FEASIBLE = [systems.of_width(_rng, M, N, rho) for rho in WIDTHS]
INFEASIBLE, RADII = zip(*[systems.surrounding(_rng, M, N) for _ in range(6)], strict=True)


@functools.cache
def solver(method, history=KEPT):
    return jax.jit(jax.vmap(lambda A, limit: jc.find_feasible(A, method=method, max_steps=limit, history=history)))


@functools.cache
def run(method, max_steps=None):
    """The results on the feasible and on the infeasible systems, from one batch.

    By default a run goes on to its answer. A perceptron has none on an infeasible system, and is not started there.
    """
    limits = np.full(len(FEASIBLE) + len(INFEASIBLE), 50_000 if max_steps is None else max_steps)
    if max_steps is None and method in METHODS[:3]:
        limits[len(FEASIBLE) :] = 0
    results = each(solver(method)(np.stack([*FEASIBLE, *INFEASIBLE]), limits))
    return results[: len(FEASIBLE)], results[len(FEASIBLE) :]


def column(result, name):
    return result.history[name][result.history["step"] >= 0]


@pytest.mark.parametrize(
    ("method", "bound"),
    [
        (Perceptron(), lambda rho: 1 / rho**2),
        (NormalizedPerceptron(), lambda rho: 1 / rho**2),
        (VonNeumann(), lambda rho: 1 / rho**2),
        (SmoothPerceptron(), lambda rho: 2 * np.sqrt(2 * np.log(M)) / rho),
        (PerceptronVonNeumann(), lambda rho: 2 * np.sqrt(2 * M) / rho * np.ceil(np.log2(1 / rho))),
    ],
)
def test_step_bounds(method, bound):
    results, _ = run(method)
    for result, A, rho in zip(results, FEASIBLE, WIDTHS, strict=True):
        assert_point(result, A)
        assert result.steps <= bound(rho) and result.margin <= rho * (1 + 1e-9)
    assert max(result.steps for result in results) > 20


def test_normalized_perceptron_is_the_classical_one_over_k():
    for plain, normalized in zip(run(Perceptron())[0], run(NormalizedPerceptron())[0], strict=True):
        k = min(plain.steps, 30) + 1
        np.testing.assert_allclose(column(plain, "norm")[:k], column(normalized, "norm")[:k] * np.arange(k))


def test_smooth_perceptron_follows_the_printed_algorithm():
    for result, A in zip(run(SmoothPerceptron())[0], FEASIBLE, strict=True):
        G, alpha, mu, k = A @ A.T, np.ones(M) / M, 2.0, 0
        p = softmax(-G @ alpha / mu)
        while not (G @ alpha > 0).all():
            theta = 2 / (k + 3)
            alpha = (1 - theta) * (alpha + theta * p) + theta**2 * softmax(-G @ alpha / mu)
            mu, k = (1 - theta) * mu, k + 1
            p = (1 - theta) * p + theta * softmax(-G @ alpha / mu)
        assert result.steps == k
        np.testing.assert_allclose(result.x, unit(alpha @ A), atol=1e-8)
        np.testing.assert_allclose(column(result, "residual")[-1], np.sqrt(p @ G @ p), atol=1e-8)


def test_von_neumann_follows_the_printed_algorithm():
    feasible, infeasible = run(VonNeumann())
    for result, A in zip(feasible + infeasible, [*FEASIBLE, *INFEASIBLE], strict=True):
        w = A.mean(0)
        for ours in column(result, "residual")[:30]:
            np.testing.assert_allclose(ours, np.linalg.norm(w), atol=1e-11)
            way = A[np.argmin(A @ w)] - w
            w = w + np.clip(-w @ way / (way @ way), 0, 1) * way


def test_perceptron_von_neumann_follows_the_printed_algorithm():
    def project(v):
        return np.maximum(v - np.max((np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, M + 1)), 0)

    def residuals(A):
        G, q = A @ A.T, np.ones(M) / M
        while True:
            alpha, mu, k, delta = q, 2.0 * M, 0, np.linalg.norm(q @ A) / 2
            p = project(q - G @ alpha / mu)
            yield np.linalg.norm(p @ A)
            while np.linalg.norm(p @ A) >= delta:
                theta = 2 / (k + 3)
                alpha = (1 - theta) * (alpha + theta * p) + theta**2 * project(q - G @ alpha / mu)
                mu, k = (1 - theta) * mu, k + 1
                p = (1 - theta) * p + theta * project(q - G @ alpha / mu)
                yield np.linalg.norm(p @ A)
            q = p

    feasible, infeasible = run(PerceptronVonNeumann())
    for result, A in zip(feasible + infeasible, [*FEASIBLE, *INFEASIBLE], strict=True):
        ours = column(result, "residual")
        np.testing.assert_allclose(ours, np.fromiter(residuals(A), float, len(ours)), atol=1e-11)


def test_excessive_gap_holds_at_every_step():
    # From μ = 1 the condition fails on these rows, by 0.0085.
    s = np.sqrt(1 - 1e-4)
    awkward = jc.find_feasible([[s, 0.01], [s, 0.01], [-s, 0.01]], method=SmoothPerceptron(), history=KEPT)
    feasible, infeasible = run(SmoothPerceptron(), KEPT - 1)
    for result in [*feasible, *infeasible, jax.tree.map(np.asarray, awkward)]:
        k = column(result, "step")
        assert len(k) == result.steps + 1
        np.testing.assert_allclose(column(result, "mu"), 4 / ((k + 1) * (k + 2)))
        assert (column(result, "residual") ** 2 / 2 <= column(result, "smoothed") + 1e-14).all()
    for result, rho in zip(feasible, WIDTHS, strict=True):
        assert (column(result, "residual") >= rho * (1 - 1e-9)).all()


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_perceptron_never_claims_infeasibility(method):
    for result, radius in zip(run(method, 500)[1], RADII, strict=True):
        assert result.status == jc.Status.MAX_STEPS and result.steps == 500
        assert not result.certificate.any()
        np.testing.assert_allclose(result.margin, column(result, "margin").max())
        assert result.margin <= -radius + 1e-12


@pytest.mark.parametrize("method", METHODS[3:])
def test_theorem_of_the_alternative(method):
    """Exactly one of a point and a certificate exists, and HiGHS says which."""
    rng = np.random.default_rng(1)
    batch = unit(rng.normal(size=(len(FEASIBLE) + len(INFEASIBLE), M, N)) + 0.6)
    feasible = [linprog(np.zeros(N), -A, -np.ones(M), bounds=(None, None)).success for A in batch]
    assert 3 < sum(feasible) < len(batch) - 3
    results = each(solver(method, history=None)(batch, np.full(len(batch), 3_000_000)))
    for result, A, exists in zip(results, batch, feasible, strict=True):
        (assert_point if exists else assert_certificate)(result, A)


def test_the_margin_of_an_infeasible_system_is_minus_the_inscribed_radius():
    """Theorem 3: no point that a method tries has a margin above −r, and the smooth perceptron's best nears it."""
    for method in METHODS:
        for result, radius in zip(run(method, KEPT - 1)[1], RADII, strict=True):
            assert column(result, "margin").max() <= -radius + 1e-7
    directions = unit(np.random.default_rng(2).normal(size=(200_000, N)))
    for A, radius in zip(INFEASIBLE, RADII, strict=True):
        assert -radius - 0.03 < (directions @ A.T).min(1).max() <= -radius


@pytest.mark.parametrize("steps", [0, 3, 10, 30])
def test_weights_of_small_norm_are_near_a_certificate(steps):
    """Lemma 7: dist(q, W) ≤ √2·‖Aᵀq‖/r."""
    for result, A, radius in zip(run(PerceptronVonNeumann(), steps)[1], INFEASIBLE, RADII, strict=True):
        q, heavy = result.certificate, 1e6
        nearest, _ = nnls(np.vstack([np.eye(M), heavy * A.T, np.full(M, heavy)]), np.r_[q, np.zeros(N), heavy])
        assert np.linalg.norm(nearest @ A) < 1e-9 and abs(nearest.sum() - 1) < 1e-9
        np.testing.assert_allclose(result.residual, np.linalg.norm(q @ A))
        assert np.linalg.norm(q - nearest) <= np.sqrt(2) * min(1, result.residual / radius)


def test_the_residual_is_below_the_smoothing():
    """Lemma 8 gives ‖p‖² ≤ 2μ until a point is found. Lemmas 9 and 7 give ‖p‖² ≤ 2μ·min(1, ‖q‖/r)²."""
    feasible, infeasible = run(PerceptronVonNeumann())
    for result in feasible:
        assert (column(result, "residual") ** 2 <= 2 * column(result, "mu"))[:-1].all()
    for result, A, radius in zip(infeasible, INFEASIBLE, RADII, strict=True):
        residual, mu, rounds = (column(result, name) for name in ("residual", "mu", "round"))
        centers = np.append(np.linalg.norm(A.mean(0)), residual[np.flatnonzero(np.diff(rounds))])[rounds]
        assert (residual**2 <= 2 * mu * np.minimum(1, centers / radius) ** 2).all()


def test_steps_to_a_certificate():
    """Theorem 4 and Lemma 9, and Epelman and Freund's linear rate for von Neumann's algorithm."""
    for result, A, radius in zip(run(PerceptronVonNeumann())[1], INFEASIBLE, RADII, strict=True):
        assert_certificate(result, A)
        rounds = np.bincount(column(result, "round"))
        assert len(rounds) <= np.ceil(np.log2(1 / EPSILON))
        assert rounds.max() <= 2 * 2 * np.sqrt(2 * M) / radius
    for result, A, radius in zip(run(VonNeumann())[1], INFEASIBLE, RADII, strict=True):
        assert_certificate(result, A)
        assert result.steps <= 2 * np.log(1 / EPSILON) / radius**2
        k, residual = column(result, "step")[:-1], column(result, "residual")[:-1]
        assert (residual <= 1 / np.sqrt(k + 1)).all()


def test_rounds_on_a_feasible_system():
    for result, rho in zip(run(PerceptronVonNeumann())[0], WIDTHS, strict=True):
        rounds = np.bincount(column(result, "round"))
        assert rounds.max() <= 2 * np.sqrt(2 * M) / rho and len(rounds) <= 1 + np.log2(1 / rho)


@pytest.mark.parametrize(("cone", "size", "rank"), [(jc.SecondOrder(), 7, 2), (jc.PSD(), 12, 12), (None, 0, 0)])
def test_smooth_bound_on_other_cones(cone, size, rank):
    rng, widths = np.random.default_rng(3), np.repeat([1e-1, 1e-2, 1e-3], 2)
    if cone is None:
        cone, rank, batch = systems.MIXED, systems.MIXED_RANK, [systems.mixed(rng, rho) for rho in widths]
    else:
        batch = [systems.upright_block(rng, cone, size, 8, rho) @ systems.rotation(rng, 8) for rho in widths]
    solve = jax.vmap(lambda A: jc.find_feasible(A, cone, method=SmoothPerceptron(), history=KEPT))
    results = each(solve(stack(batch)))
    for result, A, rho in zip(results, batch, widths, strict=True):
        assert_point(result, A, cone)
        assert result.steps <= 2 * np.sqrt(2 * np.log(rank)) / rho and result.margin <= rho * (1 + 1e-9)
        assert (column(result, "residual") ** 2 / 2 <= column(result, "smoothed") + 1e-14).all()
    assert max(result.steps for result in results) > 20
