"""Small files of every format, and an independent way to solve what is read from them."""

import io

import clarabel
import jax
import numpy as np
import scipy.io

from jaxcone.interop.clarabel import solution_from_clarabel, to_clarabel

# min x + 2y − z + 5 with x + y ≥ 1000, x − z = −1, 1 ≤ y + z ≤ 1200, x ≤ 4, z free: x = 4, y = 996, z = 5.
MPS = """\
* modèle
NAME          SAMPLE
ROWS
 N  coût
 G  démand
 E  link
 L  cap
COLUMNS
    x         coût               1.0   démand             1.0
    x         link               1.0
    y         coût               2.0   démand             1.0
    y         cap                1.0
    z         coût              -1.0   link              -1.0
    z         cap                1.0
RHS
    rhs       démand          1.0e+3   link              -1.0
    rhs       cap             1200.0   coût              -5.0
RANGES
    rng       cap             1199.0
BOUNDS
 UP bnd       x                  4.0
 FR bnd       z
ENDATA
"""
QPS = MPS.replace("ENDATA", "QUADOBJ\n x x 2.0\n x z -1.0\n z z 2.0\nENDATA")

# min x1 + x2 with [[x1, 10], [10, x2]] ⪰ 0, x1 ≥ 20 and x2 ≤ 1000: x = (20, 5).
SDPA = """\
"modèle
2 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{1.0, 1.0}
0 1 1 2 -10.0
0 2 1 1 20.0
0 2 2 2 -1.0e+3
1 1 1 1 1.0
1 2 1 1 1.0
2 1 2 2 1.0
2 2 2 2 -1.0
"""

# max 1000 + x2 − tr X + x3 with 2·x0·x1 ≥ x2², x0 ≤ 2, x1 = 4, X[1,0] = 3 and [[1, x3], [x3, 4]] ⪰ 0: 1000 + 4 − 6 + 2.
CBF = """\
# modèle
VER
2

OBJSENSE
MAX

PSDVAR
1
2

VAR
4 2
QR 3
F 1

PSDCON
1
2

CON
4 3
L- 1
L= 2
F 1

OBJFCOORD
2
0 0 0 -1.0
0 1 1 -1.0

OBJACOORD
2
2 1.0
3 1.0

OBJBCOORD
1.0e+3

FCOORD
1
2 0 1 0 0.5

ACOORD
3
0 0 1.0
1 1 1.0
3 3 7.0

BCOORD
3
0 -2.0
1 -4.0
2 -3.0

HCOORD
1
0 3 1 0 1.0

DCOORD
2
0 0 0 1.0
0 1 1 4.0
"""

LIBSVM = "# modèle\n+1 1:0.5 3:1.0e+3\n-1 2:-2.25\n+1 1:7 2:0.125 3:3\n"
TABLE = "# modèle\n0.5 0 1.0e+3\n0 -2.25 0\n7 0.125 3\n"
POINTS = [[0.5, 0, 1000], [0, -2.25, 0], [7, 0.125, 3]]

PROGRAMS = {"a.mps": MPS, "a.qps": QPS, "a.dat-s": SDPA, "a.cbf": CBF}
POINT_FILES = {"a.libsvm": LIBSVM, "a.txt": TABLE}


def sedumi():
    """x = (f, l, q0, q1, q2, r0, r1, r2, X), where each cone holds a problem of its own: −1 + 2 + 5 + 8 + 6 = 20."""
    A, c = np.zeros((7, 12)), np.zeros(12)
    # The last row names X[1, 0] alone: only the symmetric part of a matrix counts.
    A[np.arange(7), [0, 1, 3, 4, 6, 7, 9]] = 1
    c[[0, 1, 2, 5, 8, 11]] = 1
    return {"A": A, "b": np.array([-1.0, 2, 3, 4, 1, 4, 3]), "c": c, "K": {"s": 2, "r": 3, "q": 3, "l": 1, "f": 1}}


def mat_bytes(variables, **options):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, **options)
    return file.getvalue()


def clarabel_solve(program):
    """The value and the point of a program that has a solution."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(*to_clarabel(program), settings).solve()
    assert str(solution.status) == "Solved"
    value = (-1 if program.maximize else 1) * solution.obj_val + (0 if program.offset is None else program.offset)
    return value, solution_from_clarabel(solution, program)


def assert_same(first, second, atol=0.0):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.shape(a) == np.shape(b)
        np.testing.assert_allclose(a, b, rtol=0, atol=atol)
