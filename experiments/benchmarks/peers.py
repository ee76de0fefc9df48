"""Other solvers, each set up in its fastest documented form for a batch of `workloads`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxcone as jc

Runner = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Solves the whole batch, and returns every x and whether each instance was solved."""


def flat_rows(batch: jc.Program) -> tuple[np.ndarray, np.ndarray]:
    """A and b with the rows in the order linear, second-order, and a packed upper triangle."""

    def rows(tree: dict[str, np.ndarray]) -> np.ndarray:
        size, width = len(tree["linear"]), tree["linear"].shape[-1]
        parts = [tree[key].reshape(size, -1, width) for key in ("linear", "soc") if key in tree]
        if "psd" in tree:
            j, i = np.tril_indices(tree["psd"].shape[1])
            parts.append(tree["psd"][:, i, j] * np.where(i == j, 1, np.sqrt(2))[:, None])
        return np.concatenate(parts, 1)

    return rows(batch.A), rows({key: leaf[..., None] for key, leaf in batch.b.items()})[..., 0]


def _sizes(batch: jc.Program) -> tuple[int, list[int], list[int]]:
    second_order = [batch.b["soc"].shape[2]] * batch.b["soc"].shape[1] if "soc" in batch.b else []
    return batch.b["linear"].shape[1], second_order, [batch.b["psd"].shape[1]] if "psd" in batch.b else []


def moreau_solver(batch: jc.Program, **options: Any) -> Any:
    """Moreau's `CompiledSolver` for the batch's dense pattern."""
    import moreau

    size, m, n = flat_rows(batch)[0].shape
    linear, second_order, psd = _sizes(batch)
    return moreau.CompiledSolver(
        n=n,
        m=m,
        P_row_offsets=np.arange(n + 1) * n,
        P_col_indices=np.tile(np.arange(n), n),
        A_row_offsets=np.arange(m + 1) * n,
        A_col_indices=np.tile(np.arange(n), m),
        cones=moreau.Cones(num_nonneg_cones=linear, so_cone_dims=second_order, psd_dims=psd),
        settings=moreau.Settings(device="cpu", batch_size=size, **options),
    )


def moreau_runner(batch: jc.Program, algorithm: str = "ipm") -> Runner:
    """Moreau, compiled once, on all cores."""
    A, b = flat_rows(batch)
    solver = moreau_solver(batch, solver=algorithm)
    P, A = batch.P.reshape(len(b), -1), A.reshape(len(b), -1)

    def run() -> tuple[np.ndarray, np.ndarray]:
        solver.setup(P, A)
        x = solver.solve(batch.c, b).x
        return x, np.array([status.name == "Solved" for status in solver.info.status])

    return run


def clarabel_runner(batch: jc.Program) -> Runner:
    """Clarabel, with one solver for each core that is set up once and then only has its data updated."""
    import clarabel

    A, b = flat_rows(batch)
    linear, second_order, psd = _sizes(batch)
    cones = [clarabel.NonnegativeConeT(linear), *map(clarabel.SecondOrderConeT, second_order)]
    cones += map(clarabel.PSDTriangleConeT, psd)
    options = clarabel.DefaultSettings()
    options.verbose = options.presolve_enable = options.chordal_decomposition_enable = False
    options.max_threads = 1
    data = [
        (sparse.csc_matrix(np.triu(P)), c, sparse.csc_matrix(a), v)
        for P, c, a, v in zip(batch.P, batch.c, A, b, strict=True)
    ]
    shares = np.array_split(np.arange(len(data)), min(cpu_count() or 1, len(data)))
    solvers = [clarabel.DefaultSolver(*data[share[0]], cones, options) for share in shares]

    def work(solver: Any, share: np.ndarray) -> list[Any]:
        answers = []
        for P, c, a, v in (data[index] for index in share):
            solver.update(P=P.data, q=c, A=a.data, b=v)
            answers.append(solver.solve())
        return answers

    def run() -> tuple[np.ndarray, np.ndarray]:
        with ThreadPoolExecutor(len(shares)) as pool:
            answers = [answer for part in pool.map(work, solvers, shares) for answer in part]
        return np.array([a.x for a in answers]), np.array([str(a.status) == "Solved" for a in answers])

    return run


def qpax_runner(batch: jc.Program) -> Runner:
    """qpax under `jit` and `vmap`. It keeps s and z above 1.5e-8, so it cannot reach a tolerance of 1e-8."""
    import qpax

    def one(P: jax.Array, c: jax.Array, A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, _, _, _, converged, _ = qpax.solve_qp(P, c, A[:0], b[:0], A, b, solver_tol=1e-6)
        return x, converged == 1

    solve, data = jax.jit(jax.vmap(one)), jax.device_put((batch.P, batch.c, *flat_rows(batch)))
    return lambda: jax.device_get(solve(*data))
