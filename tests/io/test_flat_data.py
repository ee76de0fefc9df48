"""Conversions to and from SCS and Clarabel, against the real packages."""

import dataclasses

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scs

import jaxcone as jc
from jaxcone.interop.clarabel import from_clarabel, solution_from_clarabel, solution_to_clarabel, to_clarabel
from jaxcone.interop.scs import from_scs, solution_from_scs, solution_to_scs, to_scs
from tests.io.samples import assert_same, clarabel_solve

N = 6
SCS_CONE = {"z": 2, "l": 2, "q": [3, 1, 4, 3], "s": [3, 2, 0, 3], "ep": 0, "p": []}


def scs_solve(data, cone):
    solution = scs.SCS(data, cone, verbose=False, eps_abs=1e-10, eps_rel=1e-10).solve()
    assert solution["info"]["status"] == "solved"
    return solution


def flat_data(b):
    """x = 0 meets the constraints, and a steep objective makes several of them bind."""
    rng = np.random.default_rng(0)
    F = rng.normal(size=(N, N))
    P, A = (scipy.sparse.csc_matrix(M) for M in (np.triu(F @ F.T), rng.normal(size=(len(b), N))))
    return {"P": P, "c": 30 * rng.normal(size=N), "A": A, "b": np.array(b, float)}


def scs_data():
    second_order, psd = [1, 0, 0, 1, 2, 0, 0, 0, 3, 1, 0], [1, 0.3, 0, 1, 0, 1, 1, 0, 1, 2, 0, 0.5, 1, 0, 3]
    return flat_data([0, 0, 1, 1, *second_order, *psd])


def mixed_program():
    rng = np.random.default_rng(1)
    cone = {"p": [jc.PSD(), jc.PSD()], "n": jc.Nonnegative(), "q": jc.SecondOrder(), "z": jc.Zero(), "e": jc.PSD()}
    b = {
        "p": [np.stack([np.eye(3)] * 2), np.array([[1, 0.5j], [-0.5j, 1]])],
        "n": np.array([[1, np.inf], [2, 3]]),
        "q": np.tile([1.0, 0, 0], (2, 2, 1)),
        "z": np.array(0.0),
        "e": np.zeros((0, 2, 2)),
    }
    A = jax.tree.map(lambda leaf: rng.normal(size=(*leaf.shape, N)), b)
    A["p"][1] = 3 * (A["p"][1] + 1j * rng.normal(size=(2, 2, N)))
    P = -np.eye(N) + np.triu(np.full((N, N), 0.1), 1)
    return jc.Program(c=30 * rng.normal(size=N), A=A, b=b, cone=cone, P=P, offset=2.0, maximize=True)


def assert_optimal(program, point, tol=1e-5):
    """The optimality conditions, on the program's own arrays."""
    cones = jax.tree.leaves(program.cone, is_leaf=lambda node: not isinstance(node, dict | list))
    gradient = (program.P + program.P.T) / 2 @ point.x + program.c
    gradient = -gradient if program.maximize else gradient
    for cone, A, b, s, y in zip(cones, *map(jax.tree.leaves, (program.A, program.b, point.s, point.y)), strict=True):
        slack = np.where(np.isinf(b), 0, b - A @ point.x)
        if cone == jc.PSD():
            slack = (slack + slack.conj().swapaxes(-1, -2)) / 2
        np.testing.assert_allclose(s, slack, atol=tol)
        for element in (s, y):
            if cone == jc.PSD():
                assert (np.linalg.eigvalsh(element) > -tol).all()
            elif cone == jc.SecondOrder():
                assert (element[..., 0] - np.linalg.norm(element[..., 1:], axis=-1) > -tol).all()
            elif cone == jc.Nonnegative():
                assert (element > -tol).all()
        assert abs(np.vdot(s, y)) < tol
        gradient = gradient + np.tensordot(np.conj(y), A, y.ndim).real
    np.testing.assert_allclose(gradient, 0, atol=tol)


def test_a_program_goes_out_and_its_solution_comes_back():
    program = mixed_program()
    solution = scs_solve(*to_scs(program))
    by_scs, (value, by_clarabel) = solution_from_scs(solution, program), clarabel_solve(program)
    assert_optimal(program, by_scs)
    assert_optimal(program, by_clarabel)
    assert np.abs(by_scs.y["p"][1].imag).max() > 0.01
    assert value == pytest.approx(by_scs.x @ program.P @ by_scs.x / 2 + program.c @ by_scs.x + 2)
    assert_same(solution_from_scs(solution_to_scs(by_scs, program), program), by_scs, 1e-12)


def test_scs_data_come_in_and_solutions_go_back():
    data, cone = scs_data(), SCS_CONE | {"s": [3, 2, 3]}
    program, solution = from_scs(data, SCS_CONE), scs_solve(data, cone)
    assert program.b["psd_3"].shape == (2, 3, 3) and program.b["second_order_3"].shape == (2, 3)
    assert_optimal(program, solution_from_scs(solution, SCS_CONE))
    flat = solution_to_scs(clarabel_solve(program)[1], SCS_CONE)
    assert_same(flat, {key: solution[key] for key in "xsy"}, 5e-3)
    assert_same(from_scs(*to_scs(program)), program, 1e-14)
    assert_same(from_clarabel(*to_clarabel(program)), program, 1e-14)
    assert_same(from_scs(data | {"A": data["A"].toarray().tolist(), "P": program.P}, SCS_CONE), program, 1e-14)


def test_the_complex_cone_of_scs():
    data, cone = flat_data([1, 0.2, 0.3, 0, 0.1, 1, 0, 0, 1]), {"cs": [3]}
    program = from_scs(data, cone)
    solution = scs_solve(data, cone)
    assert_optimal(program, solution_from_scs(solution, cone))
    np.testing.assert_allclose(solution_to_scs(solution_from_scs(solution, cone), cone)["y"], solution["y"])


def test_clarabel_data_come_in_and_solutions_go_back():
    cones = [clarabel.PSDTriangleConeT(3), clarabel.NonnegativeConeT(1), clarabel.SecondOrderConeT(3)]
    cones += [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2)]
    problem = (*flat_data([1, 0.2, 1, 0, 0.4, 1, 1, 2, 0, 1, 0, 1, 1]).values(), cones)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(*problem, settings).solve()
    point = solution_from_clarabel(solution, cones)
    assert_optimal(from_clarabel(*problem), point)
    assert_same(solution_to_clarabel(point, cones), {key: np.array(getattr(solution, key)) for key in "xsz"}, 1e-12)


def test_solve_agrees_with_scs():
    data, cone = scs_data(), SCS_CONE | {"s": [3, 2, 3]}
    result, solution = jc.solve(from_scs(data, cone)), scs_solve(data, cone)
    assert result.ok and result.value == pytest.approx(solution["info"]["pobj"])
    assert_same(solution_to_scs(result, cone), {key: solution[key] for key in "xsy"}, 5e-3)


def test_traced_data_keep_their_dtype():
    data = scs_data()
    dense = {key: jnp.asarray(v.toarray() if key in "AP" else v, jnp.float32) for key, v in data.items()}
    with jax.numpy_dtype_promotion("strict"):
        program = jax.jit(lambda dense: from_scs(dense, SCS_CONE))(dense)
    assert {leaf.dtype for leaf in jax.tree.leaves(program)} == {np.dtype("float32")}
    assert_same(program, from_scs(data, SCS_CONE), 1e-5)


def test_mistakes_are_named():
    data, program = scs_data(), mixed_program()
    for call, message in [
        (lambda: from_scs(data, SCS_CONE | {"p": [1.5]}), "exponents"),
        (lambda: from_scs(data, SCS_CONE | {"bl": [1], "bu": [0]}), "bl <= bu"),
        (lambda: from_scs(data, SCS_CONE | {"bl": [0]}), "one length"),
        (lambda: from_scs(data, SCS_CONE | {"bl": [np.nan], "bu": [0]}), "bounds of a box"),
        (lambda: from_scs(data, SCS_CONE | {"bl": [0], "bu": [0], "bsize": 3}), "bsize.*expected 2"),
        (lambda: from_scs(data, SCS_CONE | {"nuc_m": [2]}), "unknown key"),
        (lambda: from_scs(data, SCS_CONE | {"l": -1}), "whole numbers"),
        (lambda: from_scs(data, SCS_CONE | {"l": 3}), r"b: got shape \(30,\), expected \(31,\)"),
        (lambda: from_scs(data | {"c": [1]}, SCS_CONE), "A: got shape"),
        (lambda: from_scs({"A": data["A"]}, SCS_CONE), "no b or c"),
        (lambda: from_clarabel(*data.values(), [jc.Zero()]), r"cones\[0\]: got Zero.*GenPowerConeT"),
        (lambda: to_scs(dataclasses.replace(program, A=program.A | {"z": np.ones(2)})), r"A\['z'\]: got shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_exponential_and_power_cones_and_their_duals_come_from_scs_and_go_to_both():
    cone, data = (
        {"l": 1, "ep": 1, "ed": 2, "p": [0.3, -0.6]},
        flat_data([1, -1, 1, 1, -1, 0, 1, -1, 1, 1, 1, 1, 0, 1, 1, 0]),
    )
    theirs, program = scs_solve(data, cone), from_scs(data, cone)
    result = jc.solve(program)
    for key, ours in solution_to_scs(result, cone).items():
        np.testing.assert_allclose(ours, theirs[key], atol=1e-5)
    for key, ours in solution_from_scs(theirs, cone).y.items():
        np.testing.assert_allclose(ours, result.y[key], atol=1e-5)
    np.testing.assert_allclose(scs_solve(*to_scs(program))["x"], result.x, atol=1e-6)
    assert clarabel_solve(from_clarabel(*to_clarabel(program)))[0] == pytest.approx(float(result.value), rel=1e-6)


@pytest.mark.parametrize(
    ("cone", "b"),
    [
        ({"l": 1, "bl": [-1, 0, -np.inf, -3, 1], "bu": [2, 1e20, 1, 0.5, 1], "q": [2]}, [1, 1, 0, 1, 0, 0, 1, 1, 0]),
        ({"bl": [-np.inf], "bu": [np.inf], "l": 1}, [1, 1, 0]),
        ({"p": [1.0, 0.5, -1, 0]}, [1, 1, 0] * 4),
    ],
)
def test_the_polyhedral_cones_of_scs(cone, b):
    data = flat_data(b)
    theirs, program = scs_solve(data, cone), from_scs(data, cone)
    point = solution_from_scs(theirs, cone)
    assert_optimal(program, point)
    flat = solution_to_scs(point, cone)
    bounded = slice(2 if cone.get("bu") == [np.inf] else None)
    np.testing.assert_allclose([*flat["y"], *flat["s"][bounded]], [*theirs["y"], *theirs["s"][bounded]], atol=1e-8)
    np.testing.assert_allclose(clarabel_solve(program)[1].x, theirs["x"], atol=1e-3)
    for key, leaf in from_scs(data, cone, sparse=True).A.items():
        np.testing.assert_allclose(leaf.to_scipy().toarray(), program.A[key].reshape(-1, N))
    assert_same(jax.jit(lambda b: from_scs(data | {"b": b}, cone).b)(data["b"]), program.b, 1e-14)


@pytest.mark.parametrize("far", [np.inf, 1e300, np.finfo(np.float32).max])
@pytest.mark.parametrize("every", [False, True])
def test_what_is_switched_off_is_left_out(far, every, tmp_path):
    """Project (3, 4) on to the unit disc, or with every row off on to the plane. The rows that are off would bind."""
    cone, rows = {"discs": jc.SecondOrder(), "limits": jc.Nonnegative()}, np.vstack([np.zeros(2), -np.eye(2)])
    b = {"discs": [[far, 9, 9], [far if every else 1, 0, 0]], "limits": [far, far if every else 5]}
    b = {key: np.array(leaf, type(far)) for key, leaf in b.items()}
    A = {"discs": np.stack([rows, rows]), "limits": np.eye(2)}
    program = jc.Program(np.array([-3.0, -4.0]), A, b, cone, np.eye(2))
    expected = [3, 4] if every else [0.6, 0.8]

    solution = scs_solve(*to_scs(program))
    point = solution_from_scs(solution, program)
    assert len(to_clarabel(program)[3]) == (0 if every else 4)
    assert not point.y["discs"][0].any() and point.y["discs"][1, 0] == pytest.approx(0 if every else 4)
    assert_same(solution_to_scs(point, program), {key: solution[key] for key in "xsy"}, 1e-9)
    jc.io.write_cbf(tmp_path / "a.cbf", program)
    for found in (point, clarabel_solve(program)[1], clarabel_solve(jc.io.read(tmp_path / "a.cbf"))[1]):
        np.testing.assert_allclose(found.x[:2], expected, atol=1e-3)
    jc.io.write_cbf(tmp_path / "b.cbf", dataclasses.replace(program, P=None))
    assert sum(leaf.size for leaf in jc.io.read(tmp_path / "b.cbf").b.values()) == (0 if every else 4)
