"""SDPA, CBF and SeDuMi files, on problems whose solutions are known in closed form."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from jaxcone.io import read, read_named, write_cbf
from tests.io.samples import CBF, PROGRAMS, SDPA, assert_same, clarabel_solve, mat_bytes, sedumi


def test_sdpa(save):
    program, names = read_named(save("a.dat-s", SDPA))
    assert names == ("x1", "x2") and program.cone == {"psd_2": jc.PSD(), "nonnegative": jc.Nonnegative()}
    np.testing.assert_array_equal(program.b["psd_2"], [[[0, 10], [10, 0]]])
    np.testing.assert_allclose(clarabel_solve(program)[1].x, [20, 5], atol=1e-4)


def test_sdpa_stacks_equal_blocks(save):
    program = read(save("a.dat-s", "1\n5\n2 1 3\n2 -2\n1\n1 1 1 2 5\n1 2 1 1 6\n1 4 2 1 7\n1 5 2 2 8\n"))
    assert program.A["psd_3"].shape == (1, 3, 3, 1)
    np.testing.assert_array_equal(program.A["psd_2"][..., 0], [[[0, -5], [-5, 0]], [[0, -7], [-7, 0]]])
    np.testing.assert_array_equal(program.A["nonnegative"][:, 0], [-6, 0, -8])


def test_sdpa_with_both_triangles(save):
    assert_same(read(save("a.dat-s", SDPA + "0 1 2 1 -10\n")), read(save("b.dat-s", SDPA)))


def test_cbf(save):
    program, names = read_named(save("a.cbf", CBF))
    value, point = clarabel_solve(program)
    assert value == pytest.approx(1000)
    expected = {"x0": 2, "x1": 4, "x2": 4, "x3": 2, "X0[0,0]": 3, "X0[1,0]": 3, "X0[1,1]": 3}
    assert dict(zip(names, point.x, strict=True)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.dat-s", "1 2 1 1 1.0", "1 2 1 2 1.0", "line 10: block 2 is diagonal"),
        ("a.dat-s", "1 2 1 1 1.0", "3 2 1 1 1.0", "line 10: .*the matrix, expected 0 to 2"),
        ("a.dat-s", "1 2 1 1 1.0", "1 2 1 1 1,5", "line 10: got 6 fields"),
        ("a.dat-s", "1 2 1 1 1.0", "1 1 1 1 1.0", "line 10: .*repeats that of line 9"),
        ("a.dat-s", "1 2 1 1 1.0", "0 1 2 1 1.0", "line 10: .*mirror image"),
        ("a.dat-s", "{1.0, 1.0}", "{1.0}", "line 6: got 6 numbers for the objective"),
        ("a.dat-s", "2 1 2 2 1.0\n2 2 2 2 -1.0\n", "", "line 10: .*cut off"),
        ("a.dat-s", "2 2 2 2 -1.0\n", "*INTEGER\n*1\n", "line 12: .*integer"),
        ("a.cbf", "QR 3", "EXP 4", "line 14: .*size of the cone, expected 3"),
        ("a.cbf", "QR 3", "@0:POW 3", "line 14: .*POWCONES, but the file declares none"),
        ("a.cbf", "QR 3", "SVECPSD 2", "line 14: .*entries of a triangle"),
        ("a.cbf", "QR 3", "QR 2", "line 15: .*3 entries in all, but it declares 4"),
        ("a.cbf", "PSDCON", "INT\n1\n3\nPSDCON", "line 19: 'x3' is an integer variable"),
        ("a.cbf", "\nBCOORD", "\nXCOORD", "line 50: unknown section 'XCOORD'"),
        ("a.cbf", "\nBCOORD\n3", "\nBCOORD\n2", "line 54: BCOORD has more lines"),
        ("a.cbf", "\nBCOORD\n3", "\nBCOORD\n4", "line 56: BCOORD has fewer lines"),
        ("a.cbf", "3 3 7.0", "4 3 7.0", "line 48: .*the constraint, expected 0 to 3"),
        ("a.cbf", "0 1 1 4.0\n", "", "line 62: .*cut off inside DCOORD"),
    ],
)
def test_faults(save, name, old, new, message):
    with pytest.raises(ValueError, match=f"{name}, {message}"):
        read(save(name, PROGRAMS[name].replace(old, new)))


def test_cbf_with_changes_gives_its_first_instance(save):
    with pytest.warns(UserWarning, match=rf"line {CBF.count(chr(10)) + 1}: CHANGE .* only the first is read"):
        program = read(save("a.cbf", CBF + "CHANGE\nOBJACOORD\n1\n0 -7\n\nCHANGE\nBCOORD\n1\n0 3\n"))
    assert_same(program, read(save("b.cbf", CBF)))


def test_sedumi_and_its_dual(save):
    path = save("a.mat", mat_bytes(sedumi()))
    program, names = read_named(path)
    value, point = clarabel_solve(program)
    assert value == pytest.approx(20)
    assert names[7:] == ("x8", "X1[1,1]", "X1[2,1]", "X1[2,2]")
    np.testing.assert_allclose(point.x, [-1, 2, 5, 3, 4, 8, 1, 4, 3, 3, 3], atol=1e-3)
    value, point = clarabel_solve(read(path, dual=True))
    assert value == pytest.approx(20) and point.x.shape == (7,)
    np.testing.assert_allclose(point.y["psd_2"], np.full((1, 2, 2), 3), atol=1e-3)


def test_sedumi_as_people_store_it(save):
    plain = sedumi()
    other = {
        "At": scipy.sparse.csc_array(plain["A"].T),
        "b": plain["b"].astype(np.int16)[:, None],
        "c": scipy.sparse.csc_array(plain["c"][None]),
        "K": plain["K"] | {"q": [[0], [3]], "scomplex": [], "xcomplex": 0},
        "remark": "not needed",
    }
    expected = read(save("a.mat", mat_bytes(plain)))
    assert_same(read(save("b.MAT", mat_bytes(other, do_compression=True))), expected)
    assert_same(read(save("c", mat_bytes(plain | {"A": plain["A"].T}))), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": {"l": 11}}, "11 entries in all, but c has 12"),
        ({"K": {"l": 12, "e": 1}}, "'e' of K is not known"),
        ({"K": {"l": 8, "s": 2, "scomplex": 1}}, "complex"),
        ({"K": {"l": 11.5}}, "whole number"),
        ({"K": 12}, "no structure K"),
        ({"b": np.ones(6)}, r"A has the shape \(7, 12\)"),
        ({"b": np.ones(7) * 1j}, "b is complex"),
        ({"b": np.full(7, np.nan)}, "finite"),
        ({"b": "text"}, "not an array of numbers"),
    ],
)
def test_sedumi_faults(save, change, message):
    with pytest.raises(ValueError, match=rf"a\.mat: .*{message}"):
        read(save("a.mat", mat_bytes(sedumi() | change)))


@pytest.mark.parametrize("name", PROGRAMS)
def test_written_cbf_has_the_same_solution(save, tmp_path, name):
    program = read(save(name, PROGRAMS[name]))
    write_cbf(tmp_path / "out.cbf.gz", program)
    again = read(tmp_path / "out.cbf.gz")
    if program.P is None:
        assert_same(again, program)
    assert clarabel_solve(again)[0] == pytest.approx(clarabel_solve(program)[0])


def test_writing_a_concave_objective_and_a_hermitian_block(tmp_path):
    # max 4x − x²/2 + 1 with [[2, ix], [−ix, 2]] ⪰ 0: x = 2.
    program = jc.Program(
        c=[4],
        P=[[-1]],
        offset=1,
        maximize=True,
        cone=(jc.PSD(), jc.Nonnegative()),
        A=(np.array([[0, -1j], [1j, 0]])[..., None], [[1]]),
        b=(2 * np.eye(2), [np.inf]),
    )
    path = tmp_path / "out.cbf"
    write_cbf(path, program)
    assert clarabel_solve(read(path))[0] == pytest.approx(7)
    before = path.read_bytes()
    for change, message in [({"P": [[1]]}, "not convex"), ({"c": [np.nan]}, "NaN"), ({"c": [[4]]}, "batch")]:
        with pytest.raises(ValueError, match=message):
            write_cbf(path, dataclasses.replace(program, **change))
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("cone", "weights", "rest", "least"),
    [
        ("EXP 3", "", [2, 3], 2 * np.exp(1.5)),
        ("EXP* 3", "", [3, -2], 2 * np.exp(-2.5)),
        ("@0:POW 3", "POWCONES 1_2 2 1 3", [16, -24], 81),
        ("@0:POW* 3", "POW*CONES 1_2 2 1 3", [12, -24], 81 / 4),
        ("@1:POW 5", "POWCONES 2_4 1 7 3 2 1 1", [1, 16, 3, 4], 25 / 4),
        ("@0:POW* 5", "POW*CONES 1_3 3 2 1 1", [1, 16, 6, 8], 25 / 8),
        ("@0:POW 4", "POWCONES 1_2 2 3 1", [16, 9.6, 12.8], 16),
        ("@0:POW 3", "POWCONES 1_3 3 1 1 1", [3, 4], 0),
        ("@0:POW 3", "POWCONES 1_1 1 7", [3, 4], 5),
        ("SVECPSD 6", "", [2**0.5, 3 * 2**0.5, 2, 0, 4], 1 / 2 + 9 / 4),
    ],
)
def test_the_least_first_entry_of_each_further_cone_of_cbf_is_read_and_written(save, cone, weights, rest, least):
    rows = [f"{i}_{float(value)}" for i, value in enumerate(rest, 1)]
    words = f"VER 4 OBJSENSE MIN {weights} VAR 1_1 F_1 CON {cone[-1]}_1 {cone.replace(' ', '_')}"
    words += " OBJACOORD 1 0_1 ACOORD 1 0_0_1"
    lines = [word.replace("_", " ") for word in (*words.split(), "BCOORD", str(len(rows)), *rows)]
    path = save("a.cbf", "\n".join(lines))
    program, names = read_named(path)
    assert names == ("x0",) and clarabel_solve(program)[0] == pytest.approx(least, rel=1e-6, abs=1e-8)
    write_cbf(path, read(path, sparse=True))
    assert clarabel_solve(read(path))[0] == pytest.approx(least, rel=1e-6, abs=1e-8)


def test_a_matrix_before_other_cones_is_written_in_its_place(tmp_path):
    """The least t with e ≤ t and 9 ≤ t², as an exponential cone and a matrix."""
    A, b = [-np.eye(2)[..., None], np.array([[0.0], [0], [-1]])], [np.array([[0.0, 3], [3, 0]]), np.array([1.0, 1, 0])]
    write_cbf(tmp_path / "a.cbf", jc.Program(np.ones(1), A, b, [jc.PSD(), jc.Exponential()]))
    assert clarabel_solve(read(tmp_path / "a.cbf"))[0] == pytest.approx(3)
