"""Other solvers, each set up in its fastest documented form for a batch."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxcone as jc
from experiments.benchmarks.flat_batch import FlatBatch, Matrices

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


def flatten(batch: jc.Program) -> FlatBatch:
    """A batch of `workloads`."""
    A, b = flat_rows(batch)
    second_order = (batch.b["soc"].shape[2],) * batch.b["soc"].shape[1] if "soc" in batch.b else ()
    psd = (batch.b["psd"].shape[1],) if "psd" in batch.b else ()
    return FlatBatch(Matrices.of(batch.P), Matrices.of(A), batch.c, b, 0, batch.b["linear"].shape[1], second_order, psd)


def moreau_solver(batch: FlatBatch, **options: Any) -> Any:
    """Moreau's `CompiledSolver` for the batch's patterns."""
    import moreau

    P, A = batch.P.pattern, batch.A.pattern
    cones = moreau.Cones(
        num_zero_cones=batch.equalities,
        num_nonneg_cones=batch.inequalities,
        so_cone_dims=list(batch.second_order),
        psd_dims=list(batch.psd),
        num_exp_cones=batch.exponential,
    )
    return moreau.CompiledSolver(
        n=A.shape[1],
        m=A.shape[0],
        P_row_offsets=P.indptr,
        P_col_indices=P.indices,
        A_row_offsets=A.indptr,
        A_col_indices=A.indices,
        cones=cones,
        settings=moreau.Settings(device="cpu", batch_size=len(batch.b), **options),
    )


def moreau_runner(batch: FlatBatch, algorithm: str = "ipm") -> Runner:
    """Moreau, compiled once, on all cores. It is told which matrices the batch shares."""
    solver, P, A = moreau_solver(batch, solver=algorithm), batch.P.values, batch.A.values
    if P.ndim != A.ndim:
        P, A = (np.broadcast_to(values, (len(batch.b), values.shape[-1])) for values in (P, A))
    P, A = np.ascontiguousarray(P), np.ascontiguousarray(A)

    def run() -> tuple[np.ndarray, np.ndarray]:
        solver.setup(P, A)
        x = solver.solve(batch.c, batch.b).x
        return x, np.array([status.name == "Solved" for status in solver.info.status])

    return run


def clarabel_runner(batch: FlatBatch) -> Runner:
    """Clarabel, with one solver for each core that is set up once and then only has what differs updated."""
    import clarabel

    cones = [clarabel.ZeroConeT(batch.equalities), clarabel.NonnegativeConeT(batch.inequalities)]
    cones += [*map(clarabel.SecondOrderConeT, batch.second_order), *map(clarabel.PSDTriangleConeT, batch.psd)]
    cones += [clarabel.ExponentialConeT()] * batch.exponential
    options = clarabel.DefaultSettings()
    options.verbose = options.presolve_enable = options.chordal_decomposition_enable = False
    options.max_threads = 1
    data = [
        (sparse.csc_matrix(sparse.triu(batch.P.one(i))), batch.c[i], sparse.csc_matrix(batch.A.one(i)), batch.b[i])
        for i in range(len(batch.b))
    ]
    shares = np.array_split(np.arange(len(data)), min(cpu_count() or 1, len(data)))
    solvers = [clarabel.DefaultSolver(*data[share[0]], cones, options) for share in shares]

    def work(solver: Any, share: np.ndarray) -> list[Any]:
        answers = []
        for P, c, A, b in (data[index] for index in share):
            own = {name: M.data for name, M, stack in (("P", P, batch.P), ("A", A, batch.A)) if stack.axis is not None}
            solver.update(q=c, b=b, **own)
            answers.append(solver.solve())
        return answers

    def run() -> tuple[np.ndarray, np.ndarray]:
        with ThreadPoolExecutor(len(shares)) as pool:
            each = pool.map if len(shares) > 1 else map  # Starting a thread takes as long as one small solve.
            answers = [answer for part in each(work, solvers, shares) for answer in part]
        return np.array([a.x for a in answers]), np.array([str(a.status) == "Solved" for a in answers])

    return run


def _lower_bounds(batch: FlatBatch) -> np.ndarray:
    return np.where(np.arange(batch.b.shape[1]) < batch.equalities, batch.b, -1e30)


def daqp_runner(batch: FlatBatch) -> Runner:
    """DAQP on one core, since a solve is too short to share out from Python. Shared matrices are factored once."""
    import daqp

    size, lower, model = len(batch.b), _lower_bounds(batch), daqp.Model()
    P, A = batch.P.dense(), batch.A.dense()
    senses = np.where(np.arange(batch.b.shape[1]) < batch.equalities, 5, 0).astype(np.int32)
    shared = P.ndim == A.ndim == 2
    P, A = (M if shared or M.ndim == 3 else np.repeat(M[None], size, 0) for M in (P, A))
    if shared:
        model.setup(P, batch.c[0], A, batch.b[0], lower[0], senses)
        model.settings = {"primal_tol": 1e-8}

    def one(i: int) -> Any:
        if not shared:
            return daqp.solve(P[i], batch.c[i], A[i], batch.b[i], lower[i], senses, primal_tol=1e-8)
        model.update(f=batch.c[i], bupper=batch.b[i], blower=lower[i], sense=senses)
        return model.solve()

    def run() -> tuple[np.ndarray, np.ndarray]:
        x, _, flags, _ = zip(*map(one, range(size)), strict=True)
        return np.array(x), np.array(flags) > 0

    return run


def osqp_runner(batch: FlatBatch) -> Runner:
    """OSQP on one core, at 1e-6 with polishing. It is set up once, and then only has what differs updated."""
    import osqp

    lower, solver = _lower_bounds(batch), osqp.OSQP()
    count = 1 if batch.P.axis is None and batch.A.axis is None else len(batch.b)
    data = [(sparse.csc_matrix(sparse.triu(batch.P.one(i))), sparse.csc_matrix(batch.A.one(i))) for i in range(count)]
    options = {"eps_abs": 1e-6, "eps_rel": 1e-6, "polishing": True, "warm_starting": False, "verbose": False}
    # It keeps the matrices that it is given, and writes every update into them.
    solver.setup(data[0][0].copy(), batch.c[0], data[0][1].copy(), lower[0], batch.b[0], **options)

    def one(i: int) -> tuple[np.ndarray, bool]:
        own = {"Px": data[i][0].data, "Ax": data[i][1].data} if count > 1 else {}
        if own:
            # Left to drift from one plant to the next, its penalty reaches values at which it accepts wrong points.
            solver.update_settings(rho=0.1)
        solver.update(q=batch.c[i], l=lower[i], u=batch.b[i], **own)
        answer = solver.solve(raise_error=False)
        return answer.x.copy(), answer.info.status == "solved"

    def run() -> tuple[np.ndarray, np.ndarray]:
        x, solved = zip(*map(one, range(len(batch.b))), strict=True)
        return np.array(x), np.array(solved)

    return run


def qp_runners(batch: FlatBatch) -> dict[str, Runner]:
    """The solvers that take only a quadratic objective and linear constraints, if the batch is of that kind."""
    if not batch.P.pattern.nnz or batch.equalities + batch.inequalities < batch.b.shape[1]:
        return {}
    return {"active set": moreau_runner(batch, "active_set"), "DAQP": daqp_runner(batch), "OSQP": osqp_runner(batch)}


def qpax_runner(batch: jc.Program) -> Runner:
    """qpax under `jit` and `vmap`. It keeps s and z above 1.5e-8, so it cannot reach a tolerance of 1e-8."""
    import qpax

    def one(P: jax.Array, c: jax.Array, A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, _, _, _, converged, _ = qpax.solve_qp(P, c, A[:0], b[:0], A, b, solver_tol=1e-6)
        return x, converged == 1

    solve, data = jax.jit(jax.vmap(one)), jax.device_put((batch.P, batch.c, *flat_rows(batch)))
    jax.block_until_ready(solve(*data))  # Compile it before it is timed.
    return lambda: jax.device_get(solve(*data))
