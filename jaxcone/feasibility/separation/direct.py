"""A deterministic deep oracle for any symmetric cone. It is not in the paper, which asks for one in Section 6.4.

The oracle is called thousands of times and needs one digit. So unlike `InteriorPoint` it moves a single scaling point
along geodesics, with one least-squares solve a step and no predictor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcone.backend.loops import while_loop
from jaxcone.cones.interface import by_cone
from jaxcone.core.pytrees import settings, times, where
from jaxcone.feasibility.separation.answer import Separation, answer
from jaxcone.feasibility.separation.stack import BlockStack, real_coordinates
from jaxcone.linalg.dense import Dense

_NEWTON_STEPS = 100
_DEEPENING_STEPS = 30
_LONGEST_STEP = 1.5
_SHRINK = 0.4


@settings
class Direct:
    """The default deep oracle for `PSD`: deterministic, never wrong, and separating to a depth of t/2.

    It first tries the eigenvector of the smallest eigenvalue. If that is too shallow, it takes Newton steps on the
    barrier problem for the projection of x onto F, until it holds either a point of F within t of x or a dual vector
    that is deep enough. At a duality gap of t²/2 one of the two is certain. It then goes on a little for a cut of
    half the best possible depth, since shallow ones make a bad start of the improvement phase last long.
    """


class _Path(NamedTuple):
    root: Array  # r: the dual point is √μ P(r)(e + v) and the slack is √μ P(r)⁻¹(e − v), for the Newton step v
    level: Array  # √μ
    steps: Array
    distance: Array  # from x to the nearest point of F seen so far, which no cut is deeper than
    answer: Separation


def deep_direct(blocks: BlockStack, x: Array, t: Any) -> Separation:
    """Accept the unit vector x or separate it to a depth of t/2, for all the blocks at once."""
    cone = blocks.cone
    lowest, shallow = blocks.worst(x)
    # A zero block asks nothing of x and has no barrier: its e is zero, which keeps it out of the iteration.
    e = cone.identity(shallow.weights)
    e = jnp.where(by_cone((blocks.A != 0).reshape(len(e), -1).any(-1), e.shape), e, 0)
    rank = real_coordinates(e) @ real_coordinates(e)
    lowest_level, identity = t / jnp.sqrt(4 * rank), jnp.eye(x.size, dtype=x.dtype)

    def newton(path: _Path) -> _Path:
        G = jax.vmap(cone.quadratic, (None, -1), -1)(path.root, blocks.A)
        # y minimises ‖Gy − 2√μ e‖² + ‖y − x‖². The normal equations would square a condition of 1/width.
        target = jnp.concatenate([2 * path.level * real_coordinates(e), x])
        R = jnp.linalg.qr(jnp.column_stack([jnp.concatenate([real_coordinates(G, x.size), identity]), target]), "r")
        y = solve_triangular(R[:-1, :-1], R[:-1, -1])
        v, frame = cone.decompose(e - times(1 / path.level, G @ y.astype(G.dtype)))

        weights = cone.quadratic(path.root, cone.compose(jnp.maximum(1 + v, 0), frame))
        d = Dense(blocks.A).adjoint(weights)
        separated = d @ x < -t / 2 * jnp.linalg.norm(d)
        distance = jnp.where(v.max() <= 1, jnp.minimum(jnp.linalg.norm(y - x), path.distance), path.distance)
        found = answer((distance <= t) & ~separated, separated, d, weights)
        found = where(path.answer.direction @ x < found.direction @ x, path.answer, found)

        size = jnp.abs(v).max()
        moved = cone.quadratic(path.root, cone.compose(jnp.exp(v * jnp.minimum(1, _LONGEST_STEP / size)), frame))
        squares, frame = cone.decompose(moved)
        root = cone.compose(jnp.sqrt(jnp.abs(squares)), frame)
        level = jnp.maximum(jnp.where(size <= _LONGEST_STEP, _SHRINK, 1) * path.level, lowest_level)
        return _Path(root, level, path.steps + 1, distance, found)

    def undecided(path: _Path) -> Array:
        depth = -path.answer.direction @ x
        deepen = (depth < path.distance / 2) & (path.steps > 0) & (path.steps < _DEEPENING_STEPS)
        return ~path.answer.accepted & jnp.where(depth > 0, deepen, path.steps < _NEWTON_STEPS)

    first = answer(lowest >= 0, shallow.direction @ x < -t / 2, shallow.direction, shallow.weights)
    return while_loop(undecided, newton, _Path(e, 1 / jnp.sqrt(rank), jnp.int32(0), jnp.linalg.norm(x), first)).answer
