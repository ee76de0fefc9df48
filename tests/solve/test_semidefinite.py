"""Semidefinite programs that are solved on their small side, or by their cliques."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from jaxcone.cones.blocks import Block
from jaxcone.cones.pair import Pair
from jaxcone.conic.choice import shapes_of
from jaxcone.conic.chordal.cliques import SplitCone
from jaxcone.conic.chordal.tree import clique_tree
from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.kkt.linearization import newton_step
from jaxcone.conic.kkt.small_side import SmallSideSolver
from jaxcone.conic.standard_form import checked
from jaxcone.linalg.sparse import Pattern
from jaxcone.modelling.formulate import formulation
from jaxcone.modelling.model import Model
from tests.common import each, stack
from tests.solve.checks import assert_infeasible, assert_optimal, assert_unbounded, hermitian

CONES = {"eq": jc.Zero(), "lin": jc.Nonnegative(), "soc": jc.SecondOrder(), "psd": jc.PSD(), "lmi": jc.PSD()}


def places(order):
    """The place of each entry of a symmetric matrix in its lower triangle."""
    low, high = np.sort(np.indices((order, order)), 0)
    return high * (high + 1) // 2 + low


def sparse(program):
    """The program with an entry wherever its arrays have a nonzero."""
    A = {key: jc.Sparse(leaf.reshape(-1, len(program.c))) for key, leaf in program.A.items()}
    return dataclasses.replace(program, A=A, P=jc.Sparse(program.P))


def is_on_small_side(program):
    return isinstance(analyse(shapes_of(checked(program))), SmallSideSolver)


def held_program(order=16):
    """A matrix of scaled and shuffled unknowns, with a constant corner and one entry of two terms, beside all else."""
    rng, n = np.random.default_rng(0), order * (order + 1) // 2 + 2
    columns = rng.permutation(n)
    X, t = (rng.uniform(0.5, 2, (n, 1)) * np.eye(n)[columns])[places(order)], np.eye(n)[columns[[0, -2, -1]]]
    X[0, 0] = 0
    X[1, 1] += t[0]
    G, F = rng.normal(size=(3, order, order)), hermitian(rng.normal(size=(4, 4, 3)))
    A = {
        "eq": np.einsum("iin->in", X)[1:8],
        "lin": np.einsum("iin->in", X)[8:] - t[1],
        "soc": -np.vstack([t[2], np.einsum("kij,ijn->kn", G, X)]),
        "psd": -X,
        "lmi": F @ t,
    }
    b = {"eq": np.ones(7), "lin": np.ones(order - 8), "soc": np.ones(4), "psd": np.eye(order), "lmi": 3 * np.eye(4)}
    return jc.Program(rng.normal(size=n), A, b, CONES, 20 * t.T @ t)


def assert_slope(function, at, direction, rtol=1e-5):
    """The gradient of the first result of a function that takes a batch of three, against central differences."""
    batch = stack([jax.tree.map(lambda a, d, h=h: a + h * d, at, direction) for h in (0, 1e-5, -1e-5)])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(batch)
    slope = sum(np.vdot(g[0], d) for g, d in zip(*map(jax.tree.leaves, (gradients, direction)), strict=True))
    np.testing.assert_allclose(slope, (values[1] - values[2]) / 2e-5, rtol=rtol)


def test_held_unknowns_beside_other_cones_give_solutions_and_certificates():
    program = held_program()
    infeasible = dataclasses.replace(program, b=program.b | {"eq": -2 * np.ones(7)})
    # The last diagonal entry loses its limit, and its place in the second-order cone.
    last = np.flatnonzero(program.A["psd"][-1, -1])[0]
    loose = {key: np.where(np.arange(len(program.c)) == last, 0, program.A[key]) for key in ("lin", "soc")}
    unbounded = dataclasses.replace(program, A=program.A | loose, c=program.c - 9 * np.eye(len(program.c))[last])
    # An entry of the pattern that is 0 holds no unknown. The dense rows then decide it.
    zeroed = dataclasses.replace(program, A=program.A | {"psd": program.A["psd"].copy()})
    zeroed.A["psd"][[2, 3], [3, 2]] = 0
    programs, first = [program, infeasible, unbounded, zeroed], sparse(program)
    assert is_on_small_side(first)

    def in_pattern(one):
        A = {key: jc.Sparse(first.A[key].pattern, leaf[program.A[key] != 0]) for key, leaf in one.A.items()}
        return dataclasses.replace(one, A=A, P=first.P)

    solve = jax.jit(jax.vmap(lambda program, tol: jc.solve(program, tol=tol)))
    results = list(each(solve(stack(list(map(in_pattern, programs))), np.array([1e-8, 1e-8, 1e-8, 1e-6]))))
    assert_optimal(program, results[0], 1e-10)
    assert_infeasible(infeasible, results[1])
    assert_unbounded(unbounded, results[2])
    assert_optimal(zeroed, results[3], 1e-4)


@pytest.mark.parametrize("smoothing", [None, 0.01])
def test_gradients_on_the_small_side_agree_with_differences(smoothing):
    program, rng = sparse(held_program()), np.random.default_rng(1)
    weights, direction = rng.normal(size=len(program.c)), jax.tree.map(lambda a: rng.normal(size=a.shape), program)

    def loss(program):
        found = jc.solve(program, smoothing=smoothing, tol=1e-10)
        return found.x @ weights + found.y["psd"][0].sum()

    assert_slope(loss, program, direction)


def test_a_newton_step_on_a_hermitian_matrix_of_real_and_imaginary_parts():
    """Two rows share two unknowns. A whole solve would take XLA long to compile, so this checks one step."""

    def constraints(z):
        matrix = jnp.tril(z) + jnp.tril(z, -1).T + 2j * (jnp.triu(z, 1) - jnp.triu(z, 1).T)
        return jc.within(jc.PSD(), matrix), jc.equal(z[:2].sum(1), 1)

    program = jc.formulate(jnp.sum, constraints, like=np.zeros((12, 12)))
    assert is_on_small_side(program)
    problem, (s, y, g) = jc.prepare(program), np.random.default_rng(0).normal(size=(3, 146))
    problem = dataclasses.replace(problem, A=problem.A.whole, smoothing=jnp.asarray(1.0))

    @jax.jit
    def errors(f):
        pair = Pair.of(problem.blocks, s, y, problem.smoothing)
        _, ds, dy = newton_step(problem, pair, f, g)
        return problem.A.adjoint(dy) - f, (1 - pair.share) * pair.into_frame(ds) + pair.share * pair.into_frame(dy)

    np.testing.assert_allclose(np.concatenate(errors(s[:144])), 0, atol=1e-4)


def test_max_cut_of_an_odd_cycle_through_a_cvxpy_layer():
    cp = pytest.importorskip("cvxpy")
    from jaxcone.interop.cvxpy import layer

    n = 41
    X, weights = cp.Variable((n, n), PSD=True), cp.Parameter(n)
    cuts = (1 - X[np.arange(n), np.roll(np.arange(n), 1)]) / 2
    relaxed = layer(cp.Problem(cp.Maximize(weights @ cuts), [cp.diag(X) == 1]), [weights], [X])
    assert is_on_small_side(relaxed.program(np.ones(n), sparse=True))
    np.testing.assert_allclose(relaxed(np.ones(n)).value, n * (1 + np.cos(np.pi / n)) / 2, rtol=1e-10)


def band(order, width, seed=0):
    return np.triu(np.tril(hermitian(np.random.default_rng(seed).normal(size=(order, order))), width), -width)


def above(B):
    """Minimise the sum of d, with diag(d) + B semidefinite."""
    n = B.shape[0]
    A = scipy.sparse.coo_array((-np.ones(n), (np.arange(n) * (n + 1), np.arange(n))), (n * n, n))
    return jc.Program(np.ones(n), jc.Sparse(A), B, jc.PSD())


@pytest.fixture
def splits(caplog):
    """A function that lists the log's reports of a solve by cliques."""
    caplog.set_level(logging.INFO, "jaxcone.cliques")
    return lambda: [message for message in caplog.messages if "is split into its cliques" in message]


@pytest.mark.parametrize("is_complex", [False, True])
def test_cliques_sum_to_the_slack_and_complete_the_dual(is_complex):
    """On the host and with no solve, for a graph with cycles, a hub and nodes that stand alone."""
    rng, order = np.random.default_rng(0), 60
    graph = (rng.random((order, order)) < 0.025) | np.eye(order, dtype=bool)
    graph[0, :30] = True
    graph |= graph.T
    tree = clique_tree(Pattern(graph.shape, *np.nonzero(graph)))
    cone = SplitCone(Block(jc.PSD(), graph.shape, is_complex, 1), tree)
    assert any(len(clique.nodes) < size for clique, size in zip(tree.cliques, tree.orders, strict=True))
    owned = cone.sources[cone.sources >= 0]
    assert len(set(owned)) == len(owned)
    np.testing.assert_array_equal(cone.sums[cone.gains], cone.sums[cone.losses])
    assert len(cone.gains) + len(owned) == np.sum(cone.sums >= 0)

    F = rng.normal(size=(order, 3)) + (1j * rng.normal(size=(order, 3)) if is_complex else 0)
    y = np.asarray(jc.PSD().pack(jnp.asarray(F @ F.conj().T)))
    completed = jax.jit(cone.completed)(np.where(np.isin(np.arange(len(y)), owned), y, 0))
    Y = np.asarray(jc.PSD().unpack(completed, graph.shape, is_complex))
    np.testing.assert_allclose(Y[graph], (F @ F.conj().T)[graph], atol=1e-12)
    assert np.linalg.eigvalsh(Y)[0] > -1e-13


def test_a_stack_of_split_cones_beside_others_gives_solutions_and_certificates(splits):
    n, rng = 90, np.random.default_rng(0)
    B, diagonal = np.stack([band(n, 2, seed) for seed in (0, 1)]), -np.eye(n)[:, :, None] * np.eye(n)
    B[:, 0, -1] = B[:, -1, 0] = 1
    A = {"eq": np.eye(n)[:1], "lin": np.eye(n)[1:3], "soc": -np.eye(n)[3:6], "psd": np.stack([diagonal] * 2)}
    b = {"eq": np.array([9.0]), "lin": np.array([4.0, 9.0]), "soc": np.zeros(3), "psd": B}
    program = jc.Program(rng.uniform(1, 2, n), A, b, {key: CONES[key] for key in A}, np.diag(np.eye(n)[0]))
    ready, whole = jc.setup(sparse(program)), jc.setup(sparse(program), method=jc.methods.InteriorPoint())

    def changed(by_cliques=True, **vectors):
        """An answer has the bits of the whole program's only if the cliques fell short, and that was solved too."""
        result = ready.solve(**vectors)
        assert same_bits(result, whole.solve(**vectors)) != by_cliques
        return dataclasses.replace(program, **vectors), result

    def same_bits(first, second):
        return np.array_equal(first.x, second.x) and np.array_equal(first.y["psd"], second.y["psd"])

    assert_optimal(*changed(), 1e-7)
    assert splits()
    assert_infeasible(*changed(b=b | {"lin": np.array([-9.0, 9.0])}))
    assert_unbounded(*changed(c=program.c - 9 * np.eye(n)[20]))
    # An entry that was 0 at the set-up is not any more.
    assert_optimal(*changed(False, b=b | {"psd": B + np.eye(n, k=40) + np.eye(n, k=-40)}), 1e-7)


def test_an_entry_outside_the_cliques_sends_the_program_to_be_solved_whole(splits):
    """With B = 2eeᵀ − I, where e is 1 at both ends, d is 1 at best. A diagonal B would let it be −1 at the ends."""
    B = np.diag([1.0, *[-1.0] * 98, 1.0])
    ready = jc.setup(above(B))
    B[0, -1] = B[-1, 0] = 2
    np.testing.assert_allclose(ready.solve(b=B).x, 1, atol=1e-9)
    assert splits()


def test_gradients_by_cliques_are_those_of_the_whole_program(splits):
    """The cliques leave this instance unpolished, and the derivative at their point would be half wrong."""
    B, rng = jc.Sparse(band(100, 3, 1)), np.random.default_rng(5)
    weights, direction = rng.normal(size=100), rng.normal(size=len(B.pattern))

    def loss(values, method=None):
        return jc.solve(above(jc.Sparse(B.pattern, values)), method=method).x @ weights

    slope = jax.grad(loss)(B.values) @ direction
    assert splits()
    ahead, behind = (loss(B.values + h * direction, jc.methods.InteriorPoint()) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-2)


@pytest.mark.parametrize(("kind", "n"), [("constant", 101), ("diagonals", 102), ("mask", 103), ("unknown", 104)])
def test_a_model_shows_the_zeros_that_tracing_can_prove(kind, n, splits):
    """The orders differ, since a solve reports only when it is traced."""
    B = band(n, 1)

    def solve(traced):
        def constraints(d):
            beside = jnp.diag(traced[0, 1:], 1)
            options = {"constant": B, "diagonals": beside + beside.T, "mask": (B != 0) * traced, "unknown": traced}
            return jc.within(jc.PSD(), jnp.diag(d) + options[kind])

        posed = formulation(Model.of(jnp.sum, constraints, np.zeros(n), False), None, whiten=False)
        shown = [pattern.matrix().toarray() | np.eye(n, dtype=bool) for _, pattern in posed.patterns]
        np.testing.assert_array_equal(shown, [] if kind == "unknown" else [B != 0])
        return jc.minimize(jnp.sum, constraints, like=np.zeros(n)).value

    jax.eval_shape(solve, B)
    reports = [f"A semidefinite cone of order {n} with {3 * n - 2} nonzeros is split into its cliques."]
    assert splits() == ([] if kind == "unknown" else reports)
