"""The matrices that `formulate` finds, against the functions' own values and JAX's dense derivatives."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

import jaxcone as jc

SHAPE = (4, 3)
RNG = np.random.default_rng(0)
MASK, THIN = RNG.random(SHAPE) < 0.5, RNG.normal(size=(3, 3)) * (RNG.random((3, 3)) < 0.6)
PICK = np.array([2, 0, 2, 3])


def rollout(z, w, reverse=False):
    return lax.scan(lambda x, u: (THIN @ x + u, x), w[0], z, reverse=reverse)[1]


def by_counter(z, w):
    return lax.fori_loop(0, 3, lambda k, out: out.at[k].add(w[k] * z[k + 1]), jnp.zeros(SHAPE))


def swapping(z, w):
    """The carries change places, so a constant one comes to depend on z, and the other is multiplied later."""
    return lax.scan(lambda pair, u: ((pair[1] * u, pair[0]), pair[0]), (w[0], z[0]), w)[1]


def alternating(z, w):
    def step(k, out):
        return lax.cond(k % 2 == 0, lambda: out.at[k].add(z[k]), lambda: out.at[k].add(w[k] * z[k - 1]))

    return lax.fori_loop(0, 4, step, jnp.zeros(SHAPE))


# Each maps an array of SHAPE to another. `w` is closed over, and may be traced.
OPERATIONS = {
    "index": lambda z, w: z[PICK][:, ::-1],
    "take": lambda z, w: jnp.take(z, np.array([0, 9, 1, 3]), 0, fill_value=2.0),
    "set": lambda z, w: z.at[1:3, 0].set(z[0, 1:] + w[0, :2]),
    "add": lambda z, w: z.at[PICK].add(2 * z).at[0].subtract(z[3]),
    "stack": lambda z, w: jnp.stack([z[:, 2], w[:, 0], z[:, 0]], 1),
    "concatenate": lambda z, w: jnp.vstack([w[0], z[:-1]]),
    "reshape": lambda z, w: z.T.reshape(SHAPE, order="F").reshape(3, 4).T,
    "sum": lambda z, w: z - z.mean(0, keepdims=True) + z[1].sum(),
    "diff": lambda z, w: jnp.diff(z, axis=0, prepend=0),
    "cumsum": lambda z, w: lax.cumsum(jnp.cumsum(z, 1), 0, reverse=True),
    "roll": lambda z, w: jnp.roll(z, (1, 2), (0, 1)),
    "pad": lambda z, w: jnp.pad(z[1:3], ((1, 1), (0, 0)), mode="edge") + jnp.tile(z[:2], (2, 1)),
    "where": lambda z, w: jnp.where(MASK, z, w) + jnp.tril(z),
    "scale": lambda z, w: w * z / (2 + w**2) - MASK * z,
    "matmul": lambda z, w: z @ THIN + jnp.eye(4, k=1) @ z,
    "diag": lambda z, w: jnp.diag(w[:, 0]) @ z,
    "einsum": lambda z, w: jnp.einsum("ij,ik,il->ij", w, z, 1.0 * MASK),
    "kron": lambda z, w: jnp.kron(z[:2], np.array([[1.0], [0]])),
    "convolve": lambda z, w: jnp.convolve(z.ravel(), w[0], "same").reshape(SHAPE),
    "sparse": lambda z, w: (jc.Sparse(THIN) @ z.T).T + (BCOO.from_scipy_sparse(scipy.sparse.coo_array(THIN)) @ z.T).T,
    "jit": lambda z, w: jax.jit(jax.checkpoint(lambda a, b: a[::-1] * b))(z, w),
    "vmap": lambda z, w: jax.vmap(lambda row, k: lax.dynamic_slice(jnp.tile(row, 2), (k,), (3,)))(z, PICK),
    "scan": rollout,
    "backwards": lambda z, w: rollout(z, w, True),
    "counter": by_counter,
    "swapping": swapping,
    "nested": lambda z, w: lax.map(lambda row: lax.scan(lambda last, v: (v, v - last), 0.0, row)[1], z),
    "alternating": alternating,
    "clipped index": lambda z, w: jnp.asarray(z)[np.array([0, 9, 1, 3])],
    "twice summed": lambda z, w: jnp.cumsum(w * jnp.cumsum(z, 0), 1)[::-1] + z,
    "constant entries": lambda z, w: jnp.vstack([w[:2], z[:2]]) * jnp.vstack([z[2:], w[2:]]),
}
# Their patterns may be larger than the matrix needs.
LOOSE = {
    "traced mask": lambda z, w: jnp.where(w > 0, z, z[::-1]),
    "traced index": lambda z, w: z.at[jnp.argmax(w[0])].set(z[jnp.argmin(w[1])]),
    "cond": lambda z, w: lax.cond(w[0, 0] > 0, lambda: z[::-1], lambda: w),
    "filled": lambda z, w: z[::-1] + jnp.take(jnp.tril(w), np.array([0, 9, 1, 3]), 0, fill_value=2.0) * z,
    "fft": lambda z, w: jnp.fft.fft(z, axis=0).imag,
    "solve": lambda z, w: jnp.linalg.solve(jnp.eye(4) + w @ w.T, z),
}


def matrices(function, w, objective=lambda z, w: 0.0):
    program = jc.formulate(
        lambda z: objective(z, w), lambda z: jc.within(jc.Zero(), function(z, w)), like=w, sparse=True
    )
    return program.A, program.b, program.P


def check(function, *, exact=False):
    """With w traced and batched, where its first value is all zeros."""
    ws, z = np.stack([np.zeros(SHAPE), *RNG.normal(size=(2, *SHAPE))]), RNG.normal(size=SHAPE)
    points = np.concatenate([np.zeros((1, 12)), np.eye(12), z.reshape(1, 12)])

    def both(w, points):
        return matrices(function, w), jax.vmap(lambda z: function(z.reshape(SHAPE), w).ravel())(points)

    (A, b, _), values = jax.device_get(jax.jit(jax.vmap(both, (0, None)))(ws, points))
    for entries, constants, wanted in zip(A.values, b, values, strict=True):
        slopes = -A.pattern.matrix(entries).toarray()
        np.testing.assert_allclose(points @ slopes.T + constants.ravel(), wanted, atol=1e-11)
    assert not exact or np.array_equal(A.pattern.matrix().toarray(), (values[1, 1:13] != values[1, 0]).T)


@pytest.mark.parametrize("name", OPERATIONS | LOOSE)
def test_each_operation(name):
    check((OPERATIONS | LOOSE)[name], exact=name in OPERATIONS)


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    choices = [one for name, one in (OPERATIONS | LOOSE).items() if name != "constant entries"]
    steps = [(rng.choice(choices), rng.integers(k + 1), rng.integers(k + 1), rng.random() < 0.4) for k in range(4)]

    def expression(z, w):
        values = [z]
        for operation, first, second, adds in steps:
            values.append(operation(values[-1 if not adds else first], w) + (values[second] if adds else 0))
        return values[-1]

    check(expression)


@pytest.mark.parametrize(
    "objective",
    [
        lambda z, w: (jnp.diff(z - w, axis=0) ** 2).sum() + z.sum(),
        lambda z, w: jnp.square(z @ w.T - 1).mean() + z[0, 0] * z.sum(),
        lambda z, w: jnp.einsum("ti,ij,tj", z, THIN, z) + (z[0] ** 2.0) @ w[0],
        lambda z, w: jnp.trace(z.T @ z) / (1 + w[0, 0] ** 2),
        lambda z, w: lax.scan(lambda c, u: ((THIN @ c[0] + u, c[1] + c[0] @ c[0]), None), (w[0], 0.0), z)[0][1],
    ],
)
def test_quadratics(objective):
    def both(w):
        return matrices(lambda z, w: z, w, objective)[2].todense(), jax.hessian(objective)(w, w).reshape(12, 12)

    np.testing.assert_allclose(*jax.jit(both)(RNG.normal(size=SHAPE)), atol=1e-11)


@pytest.mark.parametrize("kind", [float, jnp.asarray, lambda a: jnp.full(SHAPE, a)])
def test_a_coefficient_that_is_zero_at_the_first_call_keeps_its_place(kind):
    def at(a):
        return jc.formulate(jnp.sum, lambda z: jc.at_most(z + a * z[::-1], 1), like=np.zeros(SHAPE), sparse=True).A

    first, second = at(kind(0.0)), at(kind(2.0))
    assert first.pattern == second.pattern and (np.sum(first.to_scipy()), np.sum(second.to_scipy())) == (12, 36)


def test_a_function_applied_to_a_coefficient_counts():
    def at(p):
        return jc.formulate(jnp.sum, lambda x: jc.at_most((p.at[0].apply(jnp.exp) * x).sum(), 1), like=p).A

    for p in ([1.0, 1.0], [0.0, 1.0]):
        np.testing.assert_allclose(at(jnp.array(p)), [np.exp(p[0]), 1])
    np.testing.assert_allclose(jax.jit(lambda w: at(jnp.zeros(2).at[1].set(w)))(3.0), [1, 3])


def test_an_index_out_of_range_has_the_coefficient_that_its_value_has():
    program = jc.formulate(lambda x: x[np.array([0, 9])].sum(), like=np.zeros(3))
    np.testing.assert_array_equal(program.c, [1, 0, 1])


@pytest.mark.parametrize("square", [lambda u: u**2.0, lambda u: (u**1.0) ** 2, lambda u: u ** np.full(1, 2.0)])
def test_a_float_exponent_has_every_derivative(square):
    def x(w):
        return jc.minimize(lambda x: (square(w * x) - x).sum(), like=np.zeros(1)).x[0]

    assert jax.jit(jax.grad(x))(1.0) == pytest.approx(-1)  # x = 1 / (2w²)


def test_a_traced_exponent_of_a_coefficient_keeps_its_derivative():
    slope = jax.grad(lambda p: jc.formulate(lambda x: 3.0**p * x[0], like=np.zeros(1)).c[0])(2.0)
    assert slope == pytest.approx(9 * np.log(3))


def test_every_product_is_in_full_precision_on_an_accelerator():
    def program(w):
        def constraints(x):
            return jc.at_most(jnp.matmul(w, x, precision="default") + jnp.convolve(x, w[0], "same"), 1)

        return jax.tree.leaves(jc.formulate(lambda x: jnp.sum((w @ x) ** 2), constraints, like=w[0]))

    text = jax.jit(program).trace(np.ones((3, 3), np.float32)).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if ".dot_general" in line or ".convolution" in line]
    assert len(products) > 4 and all(line.count("HIGHEST") == 2 for line in products)


@pytest.mark.parametrize(
    ("expression", "row"),
    [
        (lambda x: jnp.cumsum(x)[-1], np.ones),
        (lambda x: (2 * jnp.cumsum(jnp.cumsum(x)) + 1)[-1], lambda n: 2.0 * np.arange(n, 0, -1)),
        (lambda x: lax.cumsum(x, reverse=True).sum(), lambda n: np.arange(1.0, n + 1)),
        (lambda x: (x - x.mean())[0], lambda n: np.eye(1, n)[0] - 1 / n),
    ],
)
def test_a_full_matrix_on_the_way_to_one_row_is_never_formed(expression, row):
    n = 10_000
    tracemalloc.start()
    program = jc.formulate(jnp.sum, lambda x: jc.at_most(expression(x), 1), like=np.zeros(n), sparse=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 30e6
    np.testing.assert_allclose(program.A.to_scipy().toarray()[0], row(n), rtol=1e-10)


def test_solving_leaks_no_tracer():
    with jax.checking_leaks():
        found = jax.jit(lambda c: jc.solve(jc.Program(c, -np.eye(2), np.zeros(2), jc.Nonnegative())))(np.ones(2))
    assert found.ok


def test_what_a_batch_does_not_touch_stays_shared():
    def own(start):
        A, _, P = matrices(rollout, start, lambda z, w: ((rollout(z, w) - jnp.log(w)) ** 2).sum())
        return A.values, P.values

    assert jax.eval_shape(jax.vmap(own, out_axes=None), np.ones((5, *SHAPE)))[0].ndim == 1


def test_a_long_chain_takes_memory_in_proportion_to_its_entries():
    def constraints(z):
        steps = lax.scan(lambda last, now: (now, now - 0.5 * last), 0.0, z)[1]
        total = lax.scan(lambda total, now: (total + now, None), 0.0, z)[0]
        return jc.at_most(steps, z[0]), jc.equal(total, 1)

    tracemalloc.start()
    build = jax.jit(lambda: jc.formulate(lambda z: (jnp.diff(z) ** 2).sum(), constraints, like=np.zeros(20_000)))
    compiled = build.lower().compile()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    program, z = compiled(), RNG.normal(size=20_000)
    assert peak < 60e6 and compiled.memory_analysis().temp_size_in_bytes < 20e6
    np.testing.assert_allclose(program.A[0].to_scipy() @ z, z - 0.5 * np.append(0, z[:-1]) - z[0], atol=1e-12)
    assert np.all(program.A[1].values == 1) and z @ program.P.to_scipy() @ z == pytest.approx(
        2 * np.sum(np.diff(z) ** 2)
    )


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (jnp.sin, "got sin of the unknown, expected an affine"),
        (lambda z: z[0] * z[1], "got a product of unknowns.*quadratic form"),
        (lambda z: z**3, "got a power of 3 of an expression that may be negative"),
        (lambda z: 1 / z, "inv_pos"),
        (lambda z: jnp.where(z > 0, z, 0), "got gt"),
        (lambda z: z.astype(int), "got convert_element_type"),
        (jnp.round, "got round"),
        (jnp.cumprod, "got cumprod"),
        (jnp.sort, "got sort"),
        (lambda z: z.at[0].apply(jnp.exp), r"got .at\[\].apply"),
        (lambda z: lax.reduce_precision(z, 5, 2), "got reduce_precision"),
        (lambda z: z.astype(jnp.bfloat16).astype(z.dtype), "got rounding to bfloat16"),
        (lambda z: jnp.ones(2).at[np.array([0, 0])].multiply(z), "got scatter-mul"),
        (lambda z: z.at[0].multiply(z[1]), "got scatter-mul"),
        (lambda z: z.at[0].max(1.0), "got scatter-max"),
        (lambda z: jax.vmap(lambda k, v: lax.cond(k, lambda: v, lambda: -v))(MASK[0, :2], z), "use jnp.where"),
        (lax.stop_gradient, "got stop_gradient"),
        (lambda z: jnp.linalg.solve(jnp.diag(z), np.ones(2)), "got "),
        (lambda z: jnp.convolve(z, z), "got conv"),
        (lambda z: lax.scan(lambda c, v: (c * v, c), 1.0, z)[0], "got a product"),
        (lambda z: lax.while_loop(lambda c: c[0] < 1, lambda c: c + 1, z), "got while"),
    ],
)
def test_nothing_is_linearised_in_silence(expression, message):
    with pytest.raises(ValueError, match=r"constraints\['b'\]\[1\]: .*" + message.replace("got ", "got .*")):
        jc.formulate(
            jnp.sum, lambda z: {"a": jc.equal(z, 1), "b": [None, jc.at_most(expression(z), 1)]}, like=np.ones(2)
        )


@pytest.mark.parametrize(
    ("objective", "constraints", "error", "message"),
    [
        (lambda z: (z**3).sum(), None, ValueError, "objective: got a power of 3"),
        (lambda z: (z**2).sum() * z[0], None, ValueError, "objective: got .* in a product of unknowns"),
        (lambda z: 1j * z[0], None, TypeError, "objective: .*take its .real"),
        (lambda z: z, None, ValueError, r"objective: got shape \(2,\)"),
        (np.ones(2), None, TypeError, "objective: .*expected a function"),
        (jnp.sum, lambda z: {"a": z <= 1}, TypeError, r"constraints\['a'\]: .*jc.at_most"),
        (jnp.sum, lambda z: jc.equal(z, np.ones(3)), ValueError, "two sides: got shapes"),
        (jnp.sum, lambda z: jc.within(jc.Exponential(), z), ValueError, r"expression: got shape \(2,\)"),
        (jnp.sum, lambda z: jc.within(jc.Power(z[0]), jnp.ones(3)), ValueError, "expected what is constant"),
    ],
)
def test_mistakes_are_named(objective, constraints, error, message):
    with pytest.raises(error, match=message):
        jc.formulate(objective, constraints, like=np.ones(2))
