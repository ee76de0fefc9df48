import numpy as np
import pytest

from jaxcone import Nonnegative, Zero
from jaxcone.io import read, read_named
from tests.io.samples import MPS, QPS, assert_same, clarabel_solve

INF = np.inf


def one_variable(rows="", columns="", rest="", head=""):
    return f"{head}ROWS\n N obj\n{rows}COLUMNS\n x obj 1 {columns}\n{rest}ENDATA\n"


def interval(program):
    """The feasible set of a program in one unknown."""
    lower, upper = -INF, INF
    for key in program.cone:
        for (a,), b in zip(program.A[key], program.b[key], strict=True):
            upper = min(upper, b / a) if a > 0 or key == "zero" else upper
            lower = max(lower, b / a) if a < 0 or key == "zero" else lower
    return lower, upper


def test_sample(save):
    program, names = read_named(save("a.mps", MPS))
    assert names == ("x", "y", "z")
    assert program.cone == {"zero": Zero(), "nonnegative": Nonnegative()}
    assert program.A["nonnegative"].shape == (6, 3)
    for leaf in (program.c, program.offset, *program.A.values(), *program.b.values()):
        assert type(leaf) is np.ndarray and leaf.dtype == np.float64
    value, point = clarabel_solve(program)
    assert value == pytest.approx(1996)
    np.testing.assert_allclose(point.x, [4, 996, 5], atol=1e-4)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ("", (0, INF)),
        (" UP b x 3", (0, 3)),
        (" UP x 3", (0, 3)),
        (" UP b x 0", (0, 0)),
        (" LO b x -2", (-2, INF)),
        (" FX b x -2", (-2, -2)),
        (" FR b x", (-INF, INF)),
        (" FR x", (-INF, INF)),
        (" FR b x 0", (-INF, INF)),
        (" MI x 0", (-INF, INF)),
        (" MI b x\n UP b x -3", (-INF, -3)),
        (" UP b x -3\n LO b x -5", (-5, -3)),
        (" LO b x 0\n UP b x -3", (0, -3)),
        (" LO b x 1\n PL b x", (1, INF)),
        (" LO b x -1e30\n UP b x Infinity", (-INF, INF)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_bounds(save, bounds, expected):
    program = read(save("a.mps", one_variable(rest=f"BOUNDS\n{bounds}\n")))
    assert interval(program) == expected
    assert ("zero" in program.cone) == (expected[0] == expected[1])
    assert all(np.isfinite(b).all() for b in program.b.values())


@pytest.mark.parametrize(
    ("kind", "width", "expected"),
    [
        ("L", -2, (3, 5)),
        ("G", -2, (5, 7)),
        ("E", 2, (5, 7)),
        ("E", -2, (3, 5)),
        ("L", 0, (5, 5)),
        ("L", 1e20, (-INF, 5)),
        ("N", 2, (-INF, INF)),
    ],
)
def test_ranges(save, kind, width, expected):
    text = one_variable(f" {kind} r\n", "r 1", f"RHS\n r 5\nRANGES\n s r {width}\nBOUNDS\n FR b x\n")
    assert interval(read(save("a.mps", text))) == expected


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        (one_variable(rest="BOUNDS\n UP b x -3\n"), "line 6: 'x' has a negative upper bound", (-INF, -3)),
        (one_variable(" L r\n", "r 1", "RHS\n a r 5\n b r 6\n"), "only the first RHS set", (0, 5)),
        (one_variable(head="*SENSE:Maximize\n"), "only an OBJSENSE section", (0, INF)),
    ],
)
def test_disputed_conventions_warn(save, text, message, expected):
    with pytest.warns(UserWarning, match=message) as caught:
        assert interval(read(save("a.mps", text))) == expected
    assert caught[0].filename == __file__


@pytest.mark.parametrize("head", ["OBJSENSE\n    MAX\n", "OBJSENSE MAXIMIZE\nNAME a b\n", "NAME\nOBJSENSE\nMAX\n"])
def test_maximisation(save, head):
    program = read(save("a.mps", one_variable(head=head, rest="RHS\n r obj -1\nBOUNDS\n UP b x 3\n")))
    assert clarabel_solve(program)[0] == pytest.approx(4)


@pytest.mark.parametrize(("head", "c"), [("", 1), ("OBJNAME\n other\n", 7)])
def test_objective_among_free_rows(save, head, c):
    program = read(save("a.mps", one_variable(" N other\n", "other 7", head=head)))
    assert program.c == [c] and interval(program) == (0, INF)


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n x x 2\n z x -1\n z z 2",
        "QMATRIX\n x x 2\n x z -1\n z x -1\n z z 2",
        "QSECTION coût\n x x 2\n z x -1\n z z 2",
        "QSECTION\n x x 2 z -1\n z x -1 z 2",
        "ENDATA\nNAME SAMPLE\nQMATRIX\n x x 2\n x z -1\n z x -1\n z z 2",
    ],
)
def test_quadratic_dialects(save, section):
    program = read(save("a.qps", MPS.replace("ENDATA", f"{section}\nENDATA")))
    np.testing.assert_array_equal(program.P, [[2, 0, -1], [0, 0, 0], [-1, 0, 2]])
    assert_same(program, read(save("b.qps", QPS)))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("link", "l  k").replace("    y   ", "    y 1 ").replace("rhs", "r s"),
        lambda text: text.replace("rhs", "   ").replace("bnd", "   ").replace("rng", "   "),
        lambda text: text.replace("    x         link", "              link").replace("cap", "c p"),
        lambda text: "".join(f"{line:72}SEQ{k:05}\n" for k, line in enumerate(text.splitlines())),
        lambda text: "\n".join(" ".join(line.split()) for line in text.replace("rhs", "RHS").splitlines()),
        lambda text: "\n".join("  " + line for line in text.splitlines()),
        lambda text: text.replace("link               1.0", "link               1.0   $ a remark"),
        lambda text: text.replace("link", "NAME").replace("cap", "$cap").replace("rng", "RANGES"),
        lambda text: text.replace("COLUMNS", "COLUMNS\n m 'MARKER' 'INTORG'\n m 'MARKER' 'INTEND'"),
    ],
)
def test_layouts(save, change):
    assert_same(read(save("a.mps", change(MPS))), read(save("b.mps", MPS)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ENDATA\n", "", "line 22: .*cut off"),
        ("RANGES", "RANGERS", "line 18: unknown section 'RANGERS'"),
        ("RANGES", "EXTRA 1", "line 18: unknown section 'EXTRA'"),
        ("RANGES", "RHS", "line 18: .*second time"),
        ("1199.0", "1,199", "line 19: .*decimal point"),
        ("1199.0", "nan", "line 19: .*finite"),
        ("1199.0", "1_199", "line 19: .*expected a number"),
        ("y         cap ", "y         cup ", "line 12: 'cup' is not declared in ROWS"),
        ("y         cap ", "y         coût", "line 12: this entry repeats that of line 11"),
        (" L  cap", " L  link", "line 7: .*declared twice"),
        (" L  cap", " X  cap", "line 7: .*row type"),
        ("1.0e+3", "1.0e30", "line 16: .*no point can meet"),
        ("COLUMNS", "COLUMNS\n m 'MARKER' 'INTORG'", "line 10: 'x' is an integer variable"),
        (" FR bnd ", " BV bnd ", "line 22: 'z' is a binary integer variable"),
        (" UP bnd ", " UI bnd ", "line 21: 'x' is an integer variable"),
        (" UP bnd ", " SC bnd ", "line 21: 'x' is a semi-continuous variable"),
        (" FR bnd       z", " FR bnd       w", "line 22: 'w' is not declared in COLUMNS"),
        ("ENDATA", "QUADOBJ\n x w 1\nENDATA", "line 24: 'w' is not declared in COLUMNS"),
        ("ENDATA", "SOS\nENDATA", "line 23: .*special ordered sets"),
        ("ENDATA", "QCMATRIX cap\n x x 1\nENDATA", "line 23: .*quadratic constraints"),
        ("ENDATA", "QSECTION cap\n x x 1\nENDATA", "line 23: .*quadratic constraints"),
        ("ENDATA", "QMATRIX\n x y 1\nENDATA", "line 24: .*no mirror image"),
        ("ENDATA", "QUADOBJ\n x y 1\n y x 1\nENDATA", "line 24: .*also has its mirror image"),
    ],
)
def test_faults(save, old, new, message):
    with pytest.raises(ValueError, match=rf"a\.mps, {message}"):
        read(save("a.mps", MPS.replace(old, new)))


def test_a_variable_with_only_a_square(save):
    with pytest.warns(UserWarning, match="'w' is not in COLUMNS"):
        program, names = read_named(save("a.qps", one_variable(rest="BOUNDS\n LO b w 3\nQUADOBJ\n w w 2\n")))
    assert names == ("x", "w") and clarabel_solve(program)[0] == pytest.approx(9)


def test_every_cut_is_noticed(save):
    for end in range(len(QPS.rstrip())):
        with pytest.raises(ValueError, match=r"a\.qps"):
            read(save("a.qps", QPS[:end]))
