"""The random batches of programs that the speed benchmarks share."""

from typing import NamedTuple

import numpy as np

import jaxcone as jc


class Workload(NamedTuple):
    """The sizes of a batch: unknowns, inequalities, (count, size) of second-order cones, and order of a PSD cone."""

    unknowns: int
    inequalities: int
    second_order: tuple[int, int] | None
    psd: int | None
    batch: int


WORKLOADS = {
    "qp10": Workload(10, 20, None, None, 1024),
    "socp10": Workload(10, 10, (3, 4), None, 1024),
    "qp30": Workload(30, 60, None, None, 256),
    "socp30": Workload(30, 30, (6, 5), None, 256),
    "socp100": Workload(100, 100, (10, 10), None, 64),
    "sdp20": Workload(20, 10, None, 10, 128),
}


def random_batch(name: str, seed: int = 0, batch: int | None = None) -> jc.Program:
    """A batch of feasible programs of NumPy arrays, all of whose data differ between instances.

    P = FFᵀ + 0.1·I, with the entries of F and A from N(0, 1/n) and those of c from N(0, 1). b = Ax₀ + s₀ for a normal
    x₀ and an s₀ whose eigenvalues are at least 0.1.
    """
    n, inequalities, second_order, psd, size = WORKLOADS[name]
    size, rng = batch or size, np.random.default_rng(seed)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((size, *shape))

    cone: dict[str, object] = {"linear": jc.Nonnegative()}
    slack = {"linear": rng.uniform(0.1, 1.1, (size, inequalities))}
    if second_order:
        cone["soc"], slack["soc"] = jc.SecondOrder(), normal(*second_order)
        radius = np.linalg.norm(slack["soc"][..., 1:], axis=-1)
        slack["soc"][..., 0] = radius + rng.uniform(0.15, 1.15, radius.shape)
    if psd:
        root = normal(psd, psd) / np.sqrt(psd)
        cone["psd"], slack["psd"] = jc.PSD(), root @ root.mT + 0.1 * np.eye(psd)
    A = {key: normal(*s.shape[1:], n) / np.sqrt(n) for key, s in slack.items()}
    if psd:
        A["psd"] = (A["psd"] + A["psd"].swapaxes(1, 2)) / np.sqrt(2)
    x, F = normal(n), normal(n, n) / np.sqrt(n)
    b = {key: np.einsum("i...n,in->i...", A[key], x) + s for key, s in slack.items()}
    return jc.Program(normal(n), A, b, cone, F @ F.mT + 0.1 * np.eye(n))
