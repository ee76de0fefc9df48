"""Solve a sharded batch, ball and program across processes, and check them against one process's answers.

With no arguments it starts two processes on this machine, which talk over loopback, and stops them at a time limit.
On a cluster, run it once on each host with --coordinator, --processes and --rank.
"""

import argparse
import os
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

import jaxcone as jc

LOOPBACK = "127.0.0.1"


def nearest_on_simplex(point: jax.Array) -> jc.Solution:
    """The projection of a point onto the simplex, as a cone program."""
    eye = jnp.eye(point.size)
    A, b = [jnp.ones((1, point.size)), -eye], [jnp.ones(1), jnp.zeros(point.size)]
    return jc.solve(jc.Program(-point, A, b, [jc.Zero(), jc.Nonnegative()], eye))


def farthest(rows: jax.Array) -> jc.Solution:
    """A linear program, by products with the rows alone."""
    program = jc.Program(jnp.ones(rows.shape[1]), rows, jnp.ones_like(rows[:, 0]), jc.Nonnegative())
    return jc.solve(program, method=jc.methods.PDHG(), tol=1e-6)


def work(coordinator: str, processes: int, rank: int, seconds: int) -> None:
    """One process's part. Each holds only its own rows on its devices."""
    jax.config.update("jax_enable_x64", True)
    local = {"coordinator_bind_address": coordinator} if coordinator.startswith(LOOPBACK) else {}
    jax.distributed.initialize(
        coordinator, processes, rank, cluster_detection_method="deactivate", initialization_timeout=seconds, **local
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (jax.sharding.AxisType.Explicit,))
    by_rows = jax.NamedSharding(mesh, jax.P("rows"))

    # Every process draws all of the data, but only in order to check the answers.
    rng = np.random.default_rng(0)
    targets, points = rng.standard_normal((32 * mesh.size, 5)), rng.standard_normal((4096 * mesh.size, 8))

    def sharded(array: np.ndarray) -> jax.Array:
        return jax.make_array_from_process_local_data(by_rows, np.split(array, processes)[rank])

    with jax.set_mesh(mesh):
        batch = jax.jit(jax.vmap(nearest_on_simplex))(sharded(targets))
        ball = jc.enclosing_ball(sharded(points))
        vertex = farthest(sharded(points[:64]))
    batch, ball, vertex = multihost_utils.process_allgather((batch, ball, vertex), tiled=True)
    vertex.raise_if_failed()
    batch.raise_if_failed()
    ball.raise_if_failed()

    projections = jax.vmap(lambda point: jc.cones.project_trace_one(jc.Nonnegative(), point))(targets)
    batch_error = np.abs(batch.x - projections).max()
    ball_error = abs(ball.radius - jc.enclosing_ball(points).radius)
    vertex_error = np.abs(vertex.x - farthest(jnp.asarray(points[:64])).x).max()
    if not (batch_error < 1e-4 and ball_error < 1e-8 and vertex_error < 1e-8):
        raise SystemExit(
            f"process {rank}: the answers are off by {batch_error:.1e}, {ball_error:.1e} and {vertex_error:.1e}"
        )
    print(
        f"process {rank} of {jax.process_count()}: {len(targets)} projections within {batch_error:.0e}, "
        f"a vertex within {vertex_error:.0e}, "
        f"and a ball of radius {ball.radius:.6f} around {len(points)} points, within {ball_error:.0e}",
        flush=True,
    )
    jax.distributed.shutdown()


def launch(processes: int, seconds: int) -> int:
    """Run the processes here, until all end, one fails or the time is up. Returns an exit code."""
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        coordinator = f"{LOOPBACK}:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    command = [sys.executable, __file__, f"--coordinator={coordinator}", f"--processes={processes}"]
    command.append(f"--seconds={seconds}")
    children = [subprocess.Popen([*command, f"--rank={rank}"], env=environment) for rank in range(processes)]
    deadline = time.monotonic() + seconds
    try:
        while time.monotonic() < deadline:
            codes = [child.poll() for child in children]
            if any(codes) or None not in codes:
                return int(any(codes))
            time.sleep(0.1)
        print(f"stopped at the time limit of {seconds} s", file=sys.stderr)
        return 1
    finally:
        for child in children:
            child.kill()
            child.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="where the process of rank 0 listens")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--rank", type=int, help="this process's number, from 0")
    parser.add_argument("--seconds", type=int, default=300, help="the time limit; with --rank, that for connecting")
    options = parser.parse_args()
    if options.processes < 1 or options.seconds < 1:
        parser.error("--processes and --seconds must be positive")
    if (options.coordinator is None) != (options.rank is None):
        parser.error("--coordinator and --rank go together")
    if options.rank is None:
        sys.exit(launch(options.processes, options.seconds))
    work(options.coordinator, options.processes, options.rank, options.seconds)


if __name__ == "__main__":
    main()
