"""A pair of cone programs with hard and easy constraints, and the game that a caller's oracle makes of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone import cones
from jaxcone.cones import Nonnegative
from jaxcone.cones.structure import Layout
from jaxcone.conic.program import Program
from jaxcone.conic.solve import solve
from jaxcone.core.bounds import Bounds
from jaxcone.core.closures import Closure
from jaxcone.core.inputs import as_array, expect_flag, expect_shape, with_precision, working_dtype
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import PyTree, all_finite, record, scale, static, times
from jaxcone.multiplicative_weights.game import Game, GameConstants, Reply


@record
class SplitProgram:
    """The pair of programs of Zheng, Varvitsiotis, Tan and Lin, as plain data::

        primal: maximise ⟨c, x⟩ + ⟨easy_c, x′⟩ with Aᵀx + easy_Aᵀx′ = b, x in `cone` and x′ in `easy_cone`
        dual:   minimise bᵀy with Ay − c in `cone` (hard) and easy_A y − easy_c in `easy_cone` (easy)

    With `maximize=False` the primal minimises, the dual maximises, and its constraints are c − Ay and so on.

    Attributes:
        b: shape `(m,)`.
        A, easy_A: pytrees like `c` and `easy_c`, each leaf with one more last axis of length `m`.
        c, easy_c: elements of the two cones.
        cone, easy_cone: cones, or pytrees of cones. The hard one has no `Zero` leaf.
        shift: shape `(m,)`, a direction that A takes to the identity and easy_A into the easy cone. `b @ shift` then
            bounds the trace of x. None is the last unit vector, as in the paper's assumption (7).
        maximize: the sense of the primal.
    """

    b: Any
    A: PyTree
    c: PyTree
    cone: PyTree
    easy_A: PyTree
    easy_c: PyTree
    easy_cone: PyTree
    shift: Any = None
    maximize: bool = static(default=True)


class Primal(NamedTuple):
    """A feasible primal solution and its objective. Where none was found: zeros, and the worst infinity."""

    x: PyTree
    easy_x: PyTree
    value: Array


def checked_split(program: SplitProgram) -> SplitProgram:
    """`program` with arrays of one precision for leaves, and no derivatives. Raises for a wrong shape or type."""
    if not isinstance(program, SplitProgram):
        raise TypeError(f"program: got {type(program).__name__}, expected a SplitProgram")
    expect_flag("maximize", program.maximize)
    dtype = working_dtype([program.b, program.A, program.c, program.easy_A, program.easy_c])
    b = with_precision(as_array("b", program.b), dtype)
    if b.ndim != 1 or not b.size:
        raise ValueError(f"b: got shape {b.shape}, expected (m,) with m at least 1")
    shift = jnp.zeros_like(b).at[-1].set(1) if program.shift is None else as_array("shift", program.shift).astype(dtype)
    expect_shape("shift", shift, b.shape, "that of b")

    def part(prefix: str, A: PyTree, c: PyTree, cone: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        layout = Layout.symmetric(cone)
        maps, constants = layout.arrays(prefix + "A", A, dtype, linear_map=True), layout.arrays(prefix + "c", c, dtype)
        for path, matrix, constant in zip(layout.paths, maps, constants, strict=True):
            expect_shape(f"{prefix}A{path}", matrix, (*constant.shape, b.size), f"that of {prefix}c{path}, then of b")
        return layout.join(maps), layout.join(constants), cone

    hard = part("", program.A, program.c, program.cone)
    has_zero = not all(leaf.has_interior for leaf in Layout.symmetric(program.cone).cones)
    if has_zero or not cones.rank(program.cone, hard[1]):
        raise ValueError("cone: expected at least one hard constraint and no Zero leaf; equalities go in easy_cone")
    easy = part("easy_", program.easy_A, program.easy_c, program.easy_cone)
    return lax.stop_gradient(SplitProgram(b, *hard, *easy, shift, bool(program.maximize)))


def sense(program: SplitProgram) -> int:
    """The sign that makes the dual a minimisation."""
    return 1 if program.maximize else -1


def _apply(A: PyTree, y: Array) -> PyTree:
    return jax.tree.map(lambda leaf: dot(leaf, y.astype(leaf.dtype)), A)


def _slack(sign: int, A: PyTree, c: PyTree, y: Array) -> PyTree:
    def difference(image: Array, constant: Array) -> Array:
        common = max(image.dtype, constant.dtype, key=lambda kind: kind.itemsize)
        return times(sign, image.astype(common) - constant.astype(common))

    return jax.tree.map(difference, _apply(A, y), c)


def _nearly_inside(cone: PyTree, x: PyTree, *sizes: PyTree) -> Array:
    """Whether `x` is in the cone, up to the rounding that terms of these sizes gather in a long mean."""
    largest = jnp.max(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(sizes)]))
    return cones.contains(cone, x, float(jnp.finfo(largest.dtype).eps) ** 0.7 * largest)


def is_sound(program: SplitProgram) -> Array:
    """Whether the data are finite and `shift` is as assumed."""
    image, easy_image = _apply(program.A, program.shift), _apply(program.easy_A, program.shift)
    one = cones.identity(program.cone, image)
    excess = jax.tree.map(jnp.subtract, image, one)
    is_identity = _nearly_inside(program.cone, excess, one) & _nearly_inside(program.cone, scale(-1, excess), one)
    stays_easy = _nearly_inside(program.easy_cone, easy_image, easy_image, program.shift)
    return all_finite(program) & is_identity & stays_easy & (program.b @ program.shift > 0)


def is_easy(program: SplitProgram, y: Array) -> Array:
    """Whether `y` meets the easy constraints."""
    slack = _slack(sense(program), program.easy_A, program.easy_c, y)
    return _nearly_inside(program.easy_cone, slack, y, slack, program.easy_c)


def recover_primal(program: SplitProgram, weights: PyTree) -> Primal:
    """The best primal solution whose hard part is a multiple of `weights`, an element of the hard cone (formula 9).

    If these weights made the oracle fail at α, its value is beyond α. It takes one `solve` with `m` unknowns, the
    easy constraints and one more row.
    """
    program = checked_split(program)
    sign, layout = sense(program), Layout.symmetric(program.cone)
    weights = layout.join(layout.arrays("weights", weights, program.b.dtype))
    offset = cones.inner(program.cone, program.c, weights)
    image = jax.vmap(lambda column: cones.inner(program.cone, column, weights), -1)(program.A)
    A, b = scale(-sign, (image[None], program.easy_A)), scale(-sign, (offset[None], program.easy_c))
    solution = solve(Program(sign * program.b, A, b, (Nonnegative(), program.easy_cone)))
    found = solution.ok & _nearly_inside(program.cone, weights, weights)
    factors, easy_x = scale(found, solution.y)
    factor = factors[0]
    value = factor * offset + cones.inner(program.easy_cone, program.easy_c, easy_x)
    return Primal(scale(factor, weights), easy_x, jnp.where(found, value, -sign * jnp.inf))


@record
class OracleGame(Game):
    """The game of a checked program. α and the bounds are in the sense of a minimisation."""

    program: SplitProgram
    width: Array
    low: Array
    high: Array
    oracle: Closure

    @classmethod
    def of(cls, program: SplitProgram, width: Array, low: Array, high: Array, oracle: Any) -> "OracleGame":
        """The game with a caller's oracle, whose result is checked here."""

        def ask(weights: PyTree, alpha: Array) -> Array:
            y = as_array("the oracle's result", oracle(weights, alpha))
            expect_shape("the oracle's result", y, program.b.shape, "that of b")
            return with_precision(y, alpha.dtype)

        weights = jax.eval_shape(lambda program: _slack(1, program.A, program.c, program.shift), program)
        return cls(program, width, low, high, Closure.of(ask, weights, width))

    def constants(self) -> GameConstants:
        rank = cones.rank(self.program.cone, self.program.c)
        return GameConstants(jnp.asarray(rank), self.width, self.program.b @ self.program.shift, 3.0, self.width)

    def opening(self) -> tuple[Array, Array, Array]:
        even = cones.softmax(self.program.cone, scale(0, self._slack(self.program.shift)))
        return self._ask(even, self.high), self.low, self.high

    def _slack(self, y: Array) -> PyTree:
        return _slack(sense(self.program), self.program.A, self.program.c, y)

    def _ask(self, weights: PyTree, alpha: Array) -> Array:
        return self.oracle(weights, sense(self.program) * alpha)

    def play(self, mean: Array, sharpness: Array, alpha: Array) -> Reply:
        program, sign = self.program, sense(self.program)
        slack = self._slack(jnp.where(jnp.isfinite(mean), mean, 0))
        weights = cones.softmax(program.cone, scale(-sharpness, slack))
        y = self._ask(weights, alpha)
        exists = all_finite(y)
        separated = ~exists | (cones.inner(program.cone, self._slack(y), weights) < 0)
        # The theorems shift the mean by εα/R. The least shift that makes it feasible is no larger.
        point = mean + sign * jnp.maximum(-cones.min_eigenvalue(program.cone, slack), 0) * program.shift
        upper = jnp.where(all_finite(mean), sign * program.b @ point, jnp.inf)
        bounds = Bounds(upper, point, jnp.where(separated, alpha, -jnp.inf), weights)
        return Reply(jnp.where(exists, y, mean), separated, bounds)
