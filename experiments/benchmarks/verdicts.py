"""Judge a solver's outcome on a public problem, in NumPy. The verdict is one of:

solved   SOLVED with a value right to 1e-6 or to the last published digit, or a certificate that holds in NumPy
almost   the same answer, but the solver called it inaccurate, almost solved or out of steps
miss     no answer: stopped short, out of time, out of memory, or a crash
off      the right status, but a value that is right only to 1e-4, or a certificate that does not hold
wrong    a status that is not true of the problem, or SOLVED with another value
refused  the reader refused the file
"""

import decimal
import math
from typing import Any

import numpy as np

VERDICTS = ("solved", "almost", "miss", "off", "wrong", "refused")
VALUE_TOLERANCE = 1e-6
CERTIFICATE_TOLERANCE = 1e-6
Record = dict[str, Any]


def outside(cone: Any, leaf: np.ndarray, *, dual: bool) -> float:
    """How far one leaf is outside its cone, or outside the dual cone."""
    kind = type(cone).__name__
    if kind == "Zero":
        return 0.0 if dual else float(np.abs(leaf).max())
    if kind == "SecondOrder":
        leaf = leaf[..., 0] - np.linalg.norm(leaf[..., 1:], axis=-1)
    elif kind == "PSD":
        leaf = np.linalg.eigvalsh(leaf)
    return max(0.0, -float(leaf.min()))


def rows(leaf: Any) -> Any:
    """A leaf, dense or sparse, as a matrix of NumPy or SciPy."""
    return leaf.to_scipy() if hasattr(leaf, "to_scipy") else leaf.reshape(-1, leaf.shape[-1])


def infeasibility_error(program: Any, y: dict[str, np.ndarray]) -> float:
    """The largest violation of Aᵀy = 0 and of y's cone, at bᵀy = −1. A sum counts against 1 plus its terms."""
    scale = -sum(np.vdot(program.b[key], y[key]) for key in y)
    if not 0 < scale < math.inf:
        return math.inf
    residual = sum(y[key].ravel() @ rows(program.A[key]) for key in y)
    terms = sum(np.abs(y[key]).ravel() @ abs(rows(program.A[key])) for key in y)
    distance = max(outside(program.cone[key], y[key], dual=True) for key in y)
    return max((np.abs(residual) / (scale + terms)).max(), distance / scale)


def unboundedness_error(program: Any, x: np.ndarray) -> float:
    """The largest violation of Px = 0 and of −Ax being in the cone, once x is scaled to improve the objective by 1."""
    scale = program.c @ x * (1 if program.maximize else -1)
    if not 0 < scale < math.inf:
        return math.inf
    curvature = 0.0 if program.P is None else np.abs(rows(program.P) @ x).max()
    slacks = {key: -(rows(leaf) @ x).reshape(program.b[key].shape) for key, leaf in program.A.items()}
    return max([curvature, *(outside(cone, slacks[key], dual=False) for key, cone in program.cone.items())]) / scale


def tolerance(row: Record) -> float:
    """1e-6 of the value, or of an objective constant that it cancels, or else the last published digit."""
    listed = row["expected_value"]
    digit = float(row.get("last_digit_unit") or 0)
    size = max(1.0, abs(float(listed)), abs(float(row.get("objective_constant") or 0)))
    if "last_digit_unit" not in row and decimal.Decimal(listed).as_tuple().exponent < 0:
        digit = 10.0 ** decimal.Decimal(listed).as_tuple().exponent
    return max(VALUE_TOLERANCE * size, digit)


def judge(record: Record, row: Record) -> str:
    """The verdict on one solver's record, given the file's row of index.csv."""
    status = record["status"]
    if status == "refused":
        return status
    feasible = row["expected_status"] == "optimal"
    if "certificate_error" in record:
        holds = not feasible and record["certificate_error"] <= CERTIFICATE_TOLERANCE
        if status in ("INFEASIBLE", "UNBOUNDED"):
            listed = "INFEASIBLE" if row["expected_status"] == "primal_infeasible" else "UNBOUNDED"
            return "solved" if holds else "off" if status == listed and not feasible else "wrong"
        return "almost" if holds else "miss"
    if not feasible:
        return "wrong" if status == "SOLVED" else "miss"
    # Some published values have fewer good digits than they show. The index then adds a recomputed one.
    references = [float(row[key]) for key in ("expected_value", "check_value") if row.get(key)]
    errors = [abs(record.get("value", math.nan) - reference) for reference in references]
    if min(errors) <= tolerance(row):
        return "solved" if status == "SOLVED" else "almost"
    if status != "SOLVED":
        return "miss"
    return "off" if min(errors) <= 1e-4 * max(1.0, abs(references[0])) else "wrong"
