"""Gradients near kinks, against central differences of Clarabel's solutions in float64.

Run as `python -m experiments.benchmarks.gradient_sweep`. Clarabel's x is right only to about the root of its tolerance,
which differences would magnify, so Newton's method in NumPy first makes each of its answers exact.
"""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

import jaxcone as jc
from experiments.benchmarks.measuring import print_header, print_row
from jaxcone.interop.clarabel import solution_from_clarabel, to_clarabel

UNKNOWNS = 8
FAMILIES = {
    "LP with near ties": (jc.Nonnegative(), (16,)),
    "QP with small slacks": (jc.Nonnegative(), (24,)),
    "Second-order": (jc.SecondOrder(), (4, 3)),
    "Semidefinite": (jc.PSD(), (4, 4)),
}
AGREEMENT = {np.float64: 1e-5, np.float32: 1e-2}
NEAREST = {np.float64: 1e-6, np.float32: 1e-3}
"""The least planted slack or dual. The largest is 1, and a third of them are small."""


def _projection(cone: Any, v: np.ndarray) -> np.ndarray:
    if cone == jc.Nonnegative():
        return np.maximum(v, 0)
    if cone == jc.PSD():
        values, frame = np.linalg.eigh((v + v.mT) / 2)
        return (frame * np.maximum(values, 0)[..., None, :]) @ frame.mT
    radius = np.linalg.norm(v[..., 1:], axis=-1, keepdims=True)
    low, high = np.maximum(v[..., :1] - radius, 0), np.maximum(v[..., :1] + radius, 0)
    return np.concatenate([high + low, (high - low) * v[..., 1:] / radius], -1) / 2


class Case(NamedTuple):
    """A program, a change of its data, the weights of a loss on x, and its planted distance from a kink."""

    program: jc.Program
    change: jc.Program
    weights: np.ndarray
    margin: float


def case(rng: Generator, family: str, dtype: Any) -> Case:
    """A program with a planted answer, whose data `dtype` holds exactly."""
    (cone, shape), n, linear = FAMILIES[family], UNKNOWNS, family.startswith("LP")
    count = 8 if cone == jc.SecondOrder() else shape[0]
    sizes = np.where(
        rng.random(count) < 1 / 3, NEAREST[dtype] ** rng.uniform(0.3, 1, count), rng.uniform(0.3, 1, count)
    )
    values = sizes * np.where(rng.permutation(count) < (n if linear else count // 4 + 1), -1, 1)
    if cone == jc.PSD():
        frame = np.linalg.qr(rng.normal(size=shape))[0]
        values = (frame * values) @ frame.T
    elif cone == jc.SecondOrder():
        (low, high), tail = np.sort(values.reshape(2, 4, 1), 0), rng.normal(size=(4, 2))
        values = np.hstack([high + low, (high - low) * tail / np.linalg.norm(tail, axis=1, keepdims=True)]) / 2

    def matrices() -> tuple[np.ndarray, np.ndarray | None]:
        A, root = rng.normal(size=(*shape, n)), rng.normal(size=(n, n))
        A = (A + A.swapaxes(0, 1)) / 2 if cone == jc.PSD() else A
        return A, None if linear else root @ root.T / n + 0.5 * np.eye(n)

    (A, P), (dA, dP), x = matrices(), matrices(), rng.normal(size=n)
    c = -np.tensordot(_projection(cone, -values), A, len(shape)) - (0 if P is None else P @ x)
    program = jc.Program(c, A, A @ x + _projection(cone, values), cone, P)
    change = jc.Program(rng.normal(size=n), dA, matrices()[0][..., 0], cone, dP)
    exact = jax.tree.map(lambda leaf: leaf.astype(dtype).astype(float), (program, change, rng.normal(size=n)))
    return Case(*exact, sizes.min())


def _peer(program: jc.Program) -> np.ndarray:
    """Clarabel's x and s − y after Newton's method, in one vector. It is NaN unless that ends at rounding."""
    import clarabel

    options = clarabel.DefaultSettings()
    options.verbose, options.tol_gap_abs, options.tol_gap_rel, options.tol_feas = False, 1e-13, 1e-13, 1e-12
    x, s, y = solution_from_clarabel(clarabel.DefaultSolver(*to_clarabel(program), options).solve(), program)
    n, A = len(x), program.A.reshape(-1, len(x))
    P = np.zeros((n, n)) if program.P is None else program.P

    def residual(points: np.ndarray) -> np.ndarray:
        x, difference = points[:, :n], points[:, n:]
        s = _projection(program.cone, difference.reshape(-1, *program.b.shape)).reshape(difference.shape)
        rows = x @ A.T + s - program.b.ravel()
        if program.cone == jc.PSD():
            skew = difference.reshape(-1, *program.b.shape)
            rows += (skew - skew.mT).reshape(rows.shape)
        return np.hstack([x @ P + program.c + (s - difference) @ A, rows])

    point = np.append(x, s - y)[None]
    for _ in range(6):
        probes = 1e-9 * np.eye(point.size)
        jacobian = (residual(point + probes) - residual(point - probes)).T / 2e-9
        point -= np.linalg.lstsq(jacobian, residual(point)[0], rcond=1e-10)[0]
    return point[0] if np.abs(residual(point)).max() < 1e-13 else np.nan * point[0]


def peer_slope(one: Case) -> float:
    """The derivative of the loss along the change. It is NaN if two lengths of step disagree, as across a kink."""

    def difference(h: float) -> float:
        ends = (_peer(jax.tree.map(lambda a, b, t=t: a + t * b, one.program, one.change)) for t in (h, -h))
        return one.weights @ np.subtract(*ends)[:UNKNOWNS] / (2 * h)

    h = 2e-8 + one.margin * 1e-5
    first, second = difference(h), difference(h / 2)
    return first if abs(first - second) <= 3e-6 * (1 + abs(first)) else np.nan


@jax.jit
@jax.vmap
def our_slope(program: jc.Program, change: jc.Program, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same by reverse mode, and whether `diagnose` doubts it."""

    def loss(program: jc.Program) -> tuple[jax.Array, jc.Solution]:
        result = jc.solve(program)
        return weights @ result.x, result

    gradient, result = jax.grad(loss, has_aux=True)(program)
    slope = sum(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), gradient, change)))
    return slope, jc.diagnose(program, result).doubtful


class Tally(NamedTuple):
    """How many instances the peer settles, and of those how many of ours are right, doubted, and so on."""

    compared: int
    right: int
    doubted: int
    wrong_and_trusted: int
    huge: int


def sweep(rng: Generator, family: str, dtype: Any, size: int) -> Tally:
    """One family in one precision."""
    cases = [case(rng, family, dtype) for _ in range(size)]
    truth = np.array([peer_slope(one) for one in cases])
    batch = jax.tree.map(lambda *leaves: np.array(leaves, dtype), *(one[:3] for one in cases))
    slope, doubted, truth = (np.asarray(column)[np.isfinite(truth)] for column in (*our_slope(*batch), truth))
    right, huge = (
        np.abs(slope - truth) <= AGREEMENT[dtype] * (1 + np.abs(truth)),
        np.abs(slope) > 10 * np.abs(truth) + 1,
    )
    return Tally(len(truth), *(int(flags.sum()) for flags in (right, doubted, ~right & ~doubted, huge)))


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="ten programs of the first family")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, size = np.random.default_rng(options.seed), 10 if options.quick else 200
    print_header("Family", "float64: right", "doubted", "float32: right", "doubted", "Wrong and not doubted")
    for family in list(FAMILIES)[: 1 if options.quick else None]:
        tallies = [sweep(rng, family, dtype, size) for dtype in AGREEMENT]
        cells = [cell for own in tallies for cell in (f"{own.right} of {own.compared}", own.doubted)]
        print_row(family, *cells, sum(own.wrong_and_trusted for own in tallies))


if __name__ == "__main__":
    main()
