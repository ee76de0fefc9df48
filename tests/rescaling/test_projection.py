"""`ProjectionRescaling`, and the Update Algorithm on system (13). NumPy checks every point and certificate."""

import jax
import numpy as np
import pytest

import jaxcone as jc
from experiments.benchmarks.thin_systems import thin
from jaxcone import Status
from jaxcone.methods import ProjectionRescaling, RescaledPerceptron
from tests.common import unit
from tests.rescaling.checks import ORTHANT, PSD, SECOND_ORDER, lowest, transpose

MARGINS = [1e-3, 1e-6, 1e-9, 0, -1e-6]


@pytest.mark.parametrize("cone", [ORTHANT, SECOND_ORDER, PSD], ids=repr)
def test_steps_grow_as_the_logarithm_to_a_point_or_a_certificate(cone):
    A = np.array([[thin(np.random.default_rng(seed), cone, margin) for seed in range(4)] for margin in MARGINS])
    result = jax.vmap(jax.vmap(lambda A: jc.find_feasible(A, cone, method=ProjectionRescaling(), tol=1e-12)))(A)
    result = jax.device_get(result)
    assert result.ok[:3].all() and (result.status[3:] == Status.INFEASIBLE).all()
    for place in np.ndindex(3, 4):
        assert lowest(cone, A[place] @ result.x[place]) > 0
    for own, y in zip(np.concatenate(A[3:]), np.concatenate(result.certificate[3:]), strict=True):
        assert lowest(cone, y) > -1e-14 and np.linalg.norm(transpose(own, y)) < 1e-10 * np.linalg.norm(y)
    wide, _, narrow = result.steps[:3].mean(1)
    assert wide < narrow < 8 * wide


def test_a_product_with_equalities_a_mask_and_idle_unknowns_in_float32():
    rng = np.random.default_rng(0)
    center, noise = unit(rng.normal(size=9)), rng.normal(size=(3, 3, 9)) + 1j * rng.normal(size=(3, 3, 9))
    across = np.eye(9) - np.outer(center, center)
    A = {
        "rows": rng.normal(size=(30, 9)) @ across + 1e-2 * center,
        "matrix": (noise + noise.conj().swapaxes(0, 1)) @ across + 1e-2 * np.eye(3)[..., None] * center,
        "level": rng.normal(size=(2, 9)) @ across,
    }
    A = {name: np.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, 2)]) for name, leaf in A.items()}
    A = {name: leaf.astype(np.complex64 if name == "matrix" else np.float32) for name, leaf in A.items()}
    A["rows"][0] = np.nan
    cone, mask = {"rows": ORTHANT, "matrix": PSD, "level": jc.Zero()}, dict.fromkeys(A) | {"rows": np.arange(30) > 0}
    result = jc.find_feasible(A, cone, mask=mask, method=ProjectionRescaling())
    x = np.asarray(result.x)
    assert result.ok and x.dtype == np.float32 and np.abs(A["level"] @ x).max() < 1e-4
    assert (A["rows"][1:] @ x).min() > 0 and lowest(PSD, A["matrix"] @ x) > 0


@pytest.mark.parametrize("options", [{"bound": 1}, {"bound": "half"}, {"patience": 0}])
def test_bad_settings_raise(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ProjectionRescaling(**options)


@pytest.mark.parametrize("reflect", [False, True])
def test_system_13_by_the_update_algorithm(reflect):
    """Rows that hold only near a matrix which is itself near the boundary of the cone."""
    rng, p = np.random.default_rng(0), 3
    center = unit(np.diag([1, 1e-2, 1e-3]).ravel())
    rows = rng.normal(size=(4, 20, p, p))
    rows = (rows + rows.swapaxes(2, 3)).reshape(4, 20, p * p)
    rows += (1e-5 - rows @ center)[..., None] * center
    method, variable = RescaledPerceptron(semidefinite=jc.oracles.Update(reflect)), np.eye(p * p).reshape(p, p, -1)

    def solve(rows):
        return jc.find_feasible((rows, variable), (ORTHANT, PSD), method=method, key=jax.random.key(0), history=1)

    result = jax.device_get(jax.vmap(solve)(rows))
    X = result.x.reshape(4, p, p)
    assert result.ok.all() and (result.history["rescalings"] > 3).all()
    assert np.linalg.eigvalsh(X + X.swapaxes(1, 2)).min() > 0 and np.einsum("rmn,rn->rm", rows, result.x).min() > 0
    with pytest.raises(TypeError, match="expected Direct"):
        jc.oracles.deep(variable, center, 0.1, PSD, semidefinite=jc.oracles.Update())


def test_p_updates_need_not_be_enough():
    """After one rescaling along ones/2, from Bx = diag(−1, 0), against a sentence in the proof of Lemma 6.2."""
    B = np.eye(4) + np.full((4, 4), 0.25)
    x = np.linalg.solve(B, [-1.0, 0, 0, 0])
    moved = jax.vmap(lambda steps: jc.oracles.update(B.reshape(2, 2, 4), x, max_steps=steps)[0])(np.arange(1, 4))
    least = np.linalg.eigvalsh((np.asarray(moved) @ B).reshape(3, 2, 2))[:, 0]
    np.testing.assert_allclose(least, [-0.265, -1.2e-4, -1.7e-11], rtol=0.05)
