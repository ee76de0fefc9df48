"""Batches of random programs under a plain `vmap`, beside Moreau, Clarabel, DAQP, OSQP and qpax.

Run as `python -m experiments.benchmarks.batches`. Every answer is checked against the peers' before its time counts.
"""

import argparse

import jax

import jaxcone as jc
from experiments.benchmarks import peers
from experiments.benchmarks.measuring import print_header, print_row
from experiments.benchmarks.race import Race, compiled, race
from experiments.benchmarks.workloads import WORKLOADS, random_batch

PEERS = "Moreau", "active set", "Clarabel", "DAQP", "OSQP", "qpax"


def measure(batch: jc.Program) -> Race:
    """One workload."""
    flat = peers.flatten(batch)
    runners = {"Moreau": peers.moreau_runner(flat), "Clarabel": peers.clarabel_runner(flat)}
    if len(batch.b) == 1:
        runners |= {"qpax": peers.qpax_runner(batch)} | peers.qp_runners(flat)
    return race(flat, compiled(jc.solve, batch), runners, 3)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="sixteen instances of the first workload")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_header("µs an instance", "jaxcone", "Moreau", "Active set", *PEERS[2:], "Unsolved", "Fastest peer", "Speed")
    for name in options.only[: 1 if options.quick else None]:
        print_row(name, *measure(random_batch(name, options.seed, 16 if options.quick else None)).cells(*PEERS))


if __name__ == "__main__":
    main()
