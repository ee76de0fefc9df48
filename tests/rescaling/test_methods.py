"""The three methods through `find_feasible`. Each compiles once, for a batch that holds every case."""

import functools

import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import Status, oracles
from jaxcone.methods import DeterministicRescaledPerceptron, RescaledPerceptron, RescaledVonNeumann
from tests.common import stack, unit
from tests.feasibility import systems
from tests.rescaling.checks import ORTHANT, PSD, SECOND_ORDER, lowest, needles, width_and_center

METHODS = [RescaledPerceptron(), DeterministicRescaledPerceptron(), RescaledVonNeumann()]
WIDTHS = [1e-2, 1e-4, 1e-6, 1e-8]
LIMIT = 12_000
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


@functools.cache
def solver(method):
    def solve(A, mask, key):
        return jc.find_feasible(A, mask=mask, method=method, key=key, max_steps=LIMIT, history=1)

    return jax.jit(jax.vmap(solve))


def solve(method, A, mask=None, seed=0):
    """Four systems of 12 × 4."""
    mask = np.ones(A.shape[:2], bool) if mask is None else mask
    return jax.tree.map(np.asarray, solver(method)(A, mask, jax.random.split(jax.random.key(seed), 4)))


def without_solutions():
    """The origin deep inside the hull; a thin tube; two opposite rows; a badly scaled tube."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(4, 12, 4))
    A[1:, :, 0] = 1e4
    A[:, -1] = -np.einsum("rm,rmn->rn", rng.random((4, 11)), A[:, :-1])
    A[2] = needles(0, [0.3], 12, 4)[0][0]
    A[2, -1] = -A[2, 0]
    A[3] *= 10.0 ** rng.uniform(-3, 3, (12, 1))
    return A


@each_method
@pytest.mark.parametrize("seed", range(3))
def test_finds_a_point_at_every_width_whatever_the_scale_of_the_rows(method, seed):
    A = needles(seed, WIDTHS, 12, 4)[0] * 10.0 ** np.random.default_rng(seed).uniform(-100, 100, (4, 12, 1))
    result = solve(method, A, seed=seed)
    assert result.ok.all() and (np.einsum("rmn,rn->rm", A, result.x) > 0).all()


@pytest.mark.parametrize("method", METHODS[:2], ids=["randomized", "deterministic"])
def test_rescalings_grow_as_the_logarithm_and_the_recorded_one_widens_the_cone(method):
    A = needles(3, WIDTHS, 12, 4)[0]
    history = solve(method, A).history
    counts, doublings = history["rescalings"][:, 0], -np.log2(WIDTHS)
    assert (np.diff(counts) > 0).all() and (counts <= 4 * doublings).all()
    assert counts[-1] >= doublings[-1] - 10  # no rescaling more than doubles the width
    assert all(width_and_center(system)[0] > 5e-3 for system in A @ history["rescaling"][:, 0])


def test_the_key_decides_the_run():
    A = np.repeat(needles(4, [1e-4], 12, 4)[0], 4, 0)
    first, again = solve(METHODS[0], A), solve(METHODS[0], A)
    np.testing.assert_array_equal(first.x, again.x)
    assert len(np.unique(first.x[:, 0])) == 4


@pytest.mark.parametrize("method", METHODS[:2], ids=["randomized", "deterministic"])
def test_perceptrons_run_to_the_limit_without_a_solution(method):
    result = solve(method, without_solutions())
    assert (result.status == Status.MAX_STEPS).all() and (result.steps == LIMIT).all()
    assert np.isfinite(result.x).all() and np.isfinite(result.history["rescaling"]).all()


def test_von_neumann_certifies_on_the_callers_rows():
    A = without_solutions()
    result = solve(METHODS[2], A)
    y = result.certificate
    assert (result.status == Status.INFEASIBLE).all() and (y >= 0).all()
    np.testing.assert_allclose(y.sum(1), 1)
    sizes = np.sum(y * np.linalg.norm(A, axis=-1), 1)
    assert (np.linalg.norm(np.einsum("rm,rmn->rn", y, A), axis=1) <= 1e-8 * sizes).all()
    rescalings = result.history["rescalings"][:, 0]
    assert rescalings[1] > 5
    # Li and Terlaky's Lemma 1.
    assert (result.residual <= 2.0**rescalings * result.history["rescaled_residual"][:, 0] + 1e-15).all()


@each_method
def test_masks_nan_and_zero_rows_stay_in_their_own_instance(method):
    A, mask = np.zeros((4, 12, 4)), np.ones((4, 12), bool)
    A[:, 3:], mask[:2, :3] = needles(5, [1e-5], 9, 4)[0], False
    A[1, :3], A[2, :3] = np.nan, np.nan
    result = solve(method, A, mask)
    assert result.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INVALID_INPUT, Status.INFEASIBLE]
    assert (A[0, 3:] @ result.x[:2].T > 0).all() and np.isfinite(result.x).all()


@pytest.mark.parametrize("method", METHODS[:2], ids=["randomized", "deterministic"])
def test_float32_is_solved_or_says_that_precision_ran_out(method):
    A = needles(6, [1e-2, 1e-4, 1e-5, 2e-7], 12, 4)[0].astype(np.float32)
    assert width_and_center(A[-1].astype(float))[0] > 1e-7
    with jax.numpy_dtype_promotion("strict"):
        result = solve(method, A)
    assert result.x.dtype == np.float32
    assert result.status.tolist() == [Status.SOLVED] * 3 + [Status.INACCURATE]
    assert (np.einsum("rmn,rn->rm", A[:3], result.x[:3], dtype=float) > 0).all()


def test_every_cone_and_their_product_with_an_equality():
    rng, cone = np.random.default_rng(0), {"rows": ORTHANT, "ball": SECOND_ORDER, "matrix": PSD}
    # Each case has the leaves that are switched on, and the width.
    cases = [("ball", 1e-4), ("ball", 1e-8), ("matrix", 1e-3), ("matrix", 1e-6), ("rows ball matrix flat", 1e-5)]

    def system(width):
        """Leaves of this width about one axis. An automorphism of each cone takes their margin away from it."""
        shear, boost, turn = np.eye(3) + 0.3 * rng.normal(size=(3, 3)), np.eye(6), systems.rotation(rng, 5)
        boost[:2, :2] = [[1.25, 0.75], [0.75, 1.25]]
        ball = boost @ systems.upright_block(rng, SECOND_ORDER, 6, 5, width)
        matrix = np.einsum("ij,jkn,lk->iln", shear, systems.upright_block(rng, PSD, 3, 5, width), shear)
        A = {"rows": systems.upright(rng, 8, 5, width), "ball": ball[None], "matrix": matrix[None]}
        return {name: leaf @ turn for name, leaf in (A | {"flat": 1 - np.eye(1, 5)}).items()}

    def solve(A, mask, key):
        return jc.find_feasible(A, cone | {"flat": jc.Zero()}, mask=mask, method=METHODS[0], key=key)

    A = stack([system(width) for _, width in cases])
    on = {name: np.array([name in case for case, _ in cases]) for name in A}
    mask = {name: np.broadcast_to(on[name][:, None], A[name].shape[:2]) for name in A}
    result = jax.device_get(jax.jit(jax.vmap(solve))(A, mask, jax.random.split(jax.random.key(0), len(cases))))
    assert result.ok.all()
    for i, x in enumerate(result.x):
        assert all(lowest(cone[name], A[name][i] @ x) > 0 for name in cone if on[name][i])
    assert abs(A["flat"][-1] @ result.x[-1]) < 1e-14


def test_with_the_probabilistic_oracle_and_its_doubling():
    across = unit(np.random.default_rng(7).normal(size=(2, 2)))
    pauli = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])
    thin = np.dstack([1e-3 * np.eye(2), *np.tensordot(across, pauli, 1)])
    A = np.array([[[2, 1], [0, 1.0]]] * 2)
    A = np.einsum("rij,rjkn,rlk->riln", A, np.array([thin, thin * [0, 1, 1]]), A)
    method = RescaledPerceptron(improvement_steps=5, semidefinite=oracles.Probabilistic(condition=2, failure=0.5))

    def run(A, limit):
        return jc.find_feasible(A, PSD, method=method, key=jax.random.key(0), max_steps=limit, history=1)

    result = jax.jit(jax.vmap(run))(A, np.array([3000, 400]))
    assert result.status.tolist() == [Status.SOLVED, Status.MAX_STEPS] and lowest(PSD, A[0] @ result.x[0]) > 0
    assert result.history["condition"][1, 0] in (4, 8, 16)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.find_feasible(np.eye(2), method=METHODS[0]), "key: RescaledPerceptron is random"),
        (lambda: jc.find_feasible(np.eye(2), SECOND_ORDER, method=METHODS[1]), "SecondOrder.* RescaledPerceptron"),
        (lambda: jc.find_feasible(np.ones((2, 2, 2)), PSD, method=METHODS[2]), "on the cone PSD"),
        (lambda: jc.find_feasible(np.eye(2), method=RescaledVonNeumann(start=2)), "one of the 2 rows"),
        (lambda: RescaledPerceptron(sigma=1), "sigma: got 1"),
        (lambda: RescaledPerceptron(perceptron_steps=0), "perceptron_steps: got 0"),
        (lambda: RescaledPerceptron(semidefinite=oracles.Direct), "expected Direct"),
        (lambda: DeterministicRescaledPerceptron(phase_steps=2.5), "phase_steps: got 2.5"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
