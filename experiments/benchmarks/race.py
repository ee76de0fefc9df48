"""Time jaxcone beside its peers on one batch, and check the answers against each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.benchmarks.flat_batch import FlatBatch
from experiments.benchmarks.measuring import best_time, times
from experiments.benchmarks.peers import Runner

AGREEMENT = 1e-6
"""How closely, relative to 1 plus its size, the objective at each of our points must match that at a peer's."""

LOOSER = {"qpax": 100, "OSQP": 100}
"""These run at a tolerance that is this much looser than the others'."""

_CONTENDER = 3
"""A peer that takes over this many times as long as the fastest peer is timed in the first round only."""


def compiled(function: Callable[..., Any], *arguments: Any, in_axes: Any = 0) -> Callable[[], Any]:
    """`jit(vmap(function))` on data that are already on the device, after its first call."""
    call, arguments = jax.jit(jax.vmap(function, in_axes)), jax.device_put(arguments)
    jax.block_until_ready(call(*arguments))
    return lambda: call(*arguments)


class Race(NamedTuple):
    """Each solver's µs an instance, whether we solved all to the peers' values, and the peers' misses."""

    times: dict[str, float]
    agreed: bool
    unsolved: str

    def time(self, solver: str) -> str:
        """A cell of a table, which is empty for a solver that did not run."""
        return f"{self.times[solver]:,.{int(self.times[solver] < 10)}f}" if solver in self.times else ""

    @property
    def fastest(self) -> tuple[str, float]:
        """The fastest peer, and our speed over its, which is NaN if the answers differ."""
        peer = min(self.times.keys() - {"ours"}, key=self.times.__getitem__)
        return peer, self.times[peer] / self.times["ours"] if self.agreed else np.nan

    def cells(self, *peers: str) -> list[str]:
        """Our time, those of these peers, the peers' misses, the fastest peer and our speed over it."""
        peer, speed = self.fastest
        return [
            *map(self.time, ("ours", *peers)),
            self.unsolved,
            peer.replace("active", "Moreau's active"),
            times(speed),
        ]


def race(batch: FlatBatch, ours: Callable[[], Any], peers: dict[str, Runner], repeats: int) -> Race:
    """The solvers take turns, so that a slow spell of the machine falls on all of them."""
    runners = peers | {"ours": ours}
    best, answers = dict.fromkeys(runners, np.inf), {}
    for _ in range(repeats):
        cutoff = _CONTENDER * min(best[peer] for peer in peers)
        for solver in (solver for solver in runners if solver == "ours" or best[solver] <= cutoff):
            seconds, answers[solver] = best_time(runners[solver], 3, budget=1)
            best[solver] = min(best[solver], 1e6 * seconds / len(batch.b))
    result = answers.pop("ours")
    value, agreed = batch.objective(np.asarray(result.x)), bool(result.ok.all())
    for peer, (x, ok) in answers.items():
        error = np.abs(batch.objective(x) - value) / (1 + np.abs(value))
        agreed &= bool(np.all(error[ok] <= LOOSER.get(peer, 1) * AGREEMENT))
    checked = np.any([ok for _, ok in answers.values()], 0).mean() > 0.99
    unsolved = ", ".join(f"{peer} {np.sum(~ok)}" for peer, (_, ok) in answers.items() if not ok.all())
    return Race(best, agreed and checked, unsolved)
