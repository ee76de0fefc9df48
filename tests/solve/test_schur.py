"""Semidefinite programs with sparse constraint matrices: their Schur complement, step lengths and solves."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from jaxcone.cones.blocks import Block, Blocks
from jaxcone.cones.pair import Pair
from jaxcone.conic.choice import shapes_of
from jaxcone.conic.interior_point.scaled_system import InteriorScaling
from jaxcone.conic.kkt import choice, normal, schur
from jaxcone.conic.kkt.linearization import FrameScaling
from jaxcone.conic.kkt.support import OccupiedRows
from jaxcone.conic.standard_form import checked
from jaxcone.linalg.krylov import probe
from jaxcone.linalg.sparse import entries_of
from tests.cones.reference import as_in_a_solve

STACK, ORDER, UNKNOWNS = 2, 24, 45
BLOCK = Block(jc.PSD(), (ORDER, ORDER), False, STACK)


def constraint_matrices(rng):
    """A full matrix, the identity, a row and column, nothing, and then a few entries each, in any order."""
    mask = rng.random((UNKNOWNS, STACK, ORDER, ORDER)) < 0.003
    mask[0], mask[1], mask[2, :, 5], mask[3] = True, np.eye(ORDER, dtype=bool), True, False
    matrices = rng.permutation(mask * rng.normal(size=mask.shape))
    return matrices + matrices.swapaxes(-1, -2)


def in_frame(frame, values):
    return jnp.asarray(frame * values[:, None] @ frame.mT)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_the_schur_complement_is_the_table_of_traces(backend):
    rng, blocks, tight = np.random.default_rng(0), Blocks((BLOCK,)), 1e4
    matrices, frame = constraint_matrices(rng), np.linalg.qr(rng.normal(size=(STACK, ORDER, ORDER)))[0]
    pattern, values = entries_of("A", np.asarray(blocks.join([jnp.asarray(matrices)])).T)
    # So small a share of memory takes several rounds of each formula.
    complement, (s, y) = schur.SchurComplement(BLOCK, pattern, held=1000), rng.uniform(0.5, 2, (2, STACK, ORDER))
    assert 0 < complement._dense < complement.width
    is_slack = rng.random(s.shape) < 0.6
    scales = np.repeat([1.0, 3.0], BLOCK.dimension)

    def both(values, inside, boundary):
        pair = Pair.of(blocks, *boundary, None)
        weights = jnp.sqrt((1 - pair.share) / jnp.maximum(pair.share, (1 - pair.share) / tight**2))
        scalings = InteriorScaling(blocks.scaling(*inside), 1.0), FrameScaling(pair, weights, jnp.asarray(tight))
        return [complement.entries(values, jnp.asarray(scales), T) for T in scalings]

    pairs = [[blocks.join([in_frame(frame, v)]) for v in pair] for pair in ((s, y), (s * is_slack, y * ~is_slack))]
    with jc.backend(backend):
        found = as_in_a_solve(both)(values, *pairs)
    # In the frame that S and Y share, H multiplies each entry by a number.
    turned = np.einsum("s,sip,nsij,sjq->nspq", [1.0, 3.0], frame, matrices, frame, optimize=True)
    sums = [v[:, :, None] + v[:, None] for v in (s * is_slack, y * ~is_slack)]
    tables = np.sqrt((y / s)[:, :, None] * (y / s)[:, None]), sums[1] / np.maximum(sums[0], sums[1] / tight**2)
    for entries, table, tol in zip(found, tables, (1e-11, 1e-5), strict=True):
        lower = scipy.sparse.coo_array((entries, complement.pairs), (UNKNOWNS, UNKNOWNS)).toarray()
        traces = np.einsum("mspq,spq,nspq->mn", turned, table, turned, optimize=True)
        np.testing.assert_allclose(lower, np.tril(traces), rtol=1e-11, atol=tol)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_products_with_few_entries_are_congruences(backend):
    rng, block = np.random.default_rng(2), BLOCK._replace(shape=(50, 50))
    blocks, used = Blocks((block,)), rng.random(STACK * block.dimension) < 0.1
    support, (full, few) = OccupiedRows(block, entries_of("A", used[:, None])[0]), rng.normal(size=(2, len(used)))
    G, few = rng.normal(size=(STACK, 50, 50)), few * used

    def both(G, few, full):
        T = types.SimpleNamespace(congruence=lambda: G)
        return support.apply(T, few), support.transpose(T, full)

    with jc.backend(backend):
        image, preimage = as_in_a_solve(both)(G, few, full)
    (X,), (Y,) = (blocks.split(jnp.asarray(v)) for v in (few, full))
    np.testing.assert_allclose(image, blocks.join([G @ X @ G.mT]), atol=1e-11)
    np.testing.assert_allclose(preimage[used], blocks.join([G.mT @ Y @ G])[used], atol=1e-11)


def theta_program(nodes):
    """Lovász's number of a cycle: the least t with tI + Σ xₑEₑ − J semidefinite. It has the idle limits x ≤ 200."""
    i, j = np.arange(nodes), (np.arange(nodes) + 1) % nodes
    rows, columns = np.concatenate([i * nodes + i, i * nodes + j, j * nodes + i]), np.concatenate([0 * i, i + 1, i + 1])
    A = jc.Sparse(scipy.sparse.coo_array((-np.ones(3 * nodes), (rows, columns)), (nodes * nodes, nodes + 1)))
    limits = jc.Sparse(scipy.sparse.eye_array(nodes + 1))
    b = -np.ones((nodes, nodes)), np.full(nodes + 1, 200.0)
    return jc.Program(np.eye(nodes + 1)[0], (A, limits), b, (jc.PSD(), jc.Nonnegative()))


@pytest.mark.parametrize(("backend", "nodes"), [("native", 75), ("native", 205), ("xla", 75)])
def test_the_lovasz_number_of_an_odd_cycle_and_its_gradient(backend, nodes):
    """The longer cycle is too large for a QR factorisation of its rows."""
    program = theta_program(nodes)
    assert isinstance(choice.analyse(shapes_of(checked(program))), normal.NormalSolver)

    def solve(scale):
        result = jc.solve(jc.Program(program.c, program.A, (scale * program.b[0], program.b[1]), program.cone))
        return result.x[0], result

    with jc.backend(backend):
        (_, result), slope = (solve(1.0), None) if backend == "xla" else jax.value_and_grad(solve, has_aux=True)(1.0)
    theta = nodes / (1 + 1 / np.cos(np.pi / nodes))
    assert result.status == jc.Status.SOLVED and result.polished
    np.testing.assert_allclose(result.value, theta, rtol=1e-10)
    assert slope is None or abs(slope / theta - 1) < 1e-7  # The number is homogeneous in J.


def test_a_step_in_a_large_cone_stays_inside_and_goes_nearly_all_the_way():
    rng, order = np.random.default_rng(1), 60
    noise = rng.normal(size=(order, order))
    # Lanczos's method cannot see the second step's least eigenvalue, whose vector is orthogonal to its start.
    start, hidden = np.asarray(probe(order, 0, jnp.float64)), rng.normal(size=order)
    hidden -= start * (start @ hidden) / (start @ start)
    steps = np.stack([(noise + noise.T) / 4, -0.6 * np.eye(order) - np.outer(hidden, hidden)])[:, None]

    def reach(step):
        identity = jnp.eye(order)[None]
        return jnp.max(jc.PSD().reach(jc.PSD().scaling(identity, identity), step, 0 * step))

    found, exact = jax.vmap(as_in_a_solve(reach))(steps), -np.linalg.eigvalsh(steps)[:, 0, 0]
    assert np.all(found >= exact * (1 - 1e-12)) and np.all(found <= 1.006 * exact)


@pytest.mark.parametrize(("name", "value", "digit"), [("gpp124-1", -7.3431, 1e-4), ("control3", 13.63327, 1e-5)])
def test_public_problems_on_which_quick_solves_run_out_of_digits(data, name, value, digit):
    result = jc.solve(jc.io.read(data / "sdplib" / f"{name}.dat-s", sparse=True))
    assert result.status == jc.Status.SOLVED and abs(result.value - value) < digit
