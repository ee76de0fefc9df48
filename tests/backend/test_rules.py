"""Each rule of the native back end against XLA, on awkward values, shapes and indices."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backend.harness import by_xla, check, natively

FLOATS = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.5, -3.5, 0.999, 1e-20, 1e20, -1e30, 88.0, 700.0, np.inf, -np.inf, np.nan]
SIZE = 11
"""It fills no group."""


def numbers(dtype):
    if dtype == "bool":
        return np.array([True, False])
    if np.dtype(dtype).kind == "f":
        return np.array(FLOATS, dtype)
    info = np.iinfo(dtype)
    return np.r_[np.array([0, 1, 2, 7, 31, 32, 64, 100, -1, -7]).astype(dtype), np.array([info.min, info.max], dtype)]


def pairs(dtype):
    return np.meshgrid(numbers(dtype), numbers(dtype))


def whole(seed, *shape, dtype=np.float64):
    """Small whole numbers, whose sums and products are exact in any order."""
    return np.random.default_rng(seed).integers(-4, 5, (SIZE, *shape)).astype(dtype)


def spoiled(array):
    """With a NaN or an infinity in some of the instances."""
    for instance, value in zip(array[1::2], itertools.cycle([np.nan, np.inf, -np.inf]), strict=False):
        instance.flat[len(instance.flat) // 2 :: 7] = value
    return array


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_entrywise_on_floats(dtype):
    unary = """abs acos asin atan cbrt ceil cos cosh erf erfc exp exp2 expm1 floor is_finite log log1p logistic neg
    round rsqrt sign sin sinh sqrt square tan tanh"""
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"

    def function(x, y):
        out = [getattr(lax, name)(x) for name in unary.split()] + [getattr(lax, name)(x, y) for name in binary.split()]
        out += [1 / lax.max(x, y), 1 / lax.min(x, y), 1 / lax.sign(x), lax.clamp(-abs(y), x, abs(y)), jnp.log2(x)]
        return *out, jnp.round(x), *(x**k for k in (0, 1, 2, 3, 7, -1, -2)), lax.pow(x, 3)

    check(function, *pairs(dtype), ulps=400, atol=1e-30)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_exp_and_log_are_right_to_two_roundings(dtype):
    rng, reach = np.random.default_rng(0), 0.97 * np.log(np.finfo(dtype).max)
    x = np.r_[rng.uniform(-reach, reach, (4, 2000)), rng.normal(0, 0.3, (4, 2000))].astype(dtype)
    near = np.r_[x, x[4:] * np.exp(-abs(x[:4]) / 3)]
    cases = [(jnp.exp, np.exp, x), (jnp.log, np.log, np.exp(x))]
    for ours, true, points in (*cases, (jnp.expm1, np.expm1, near), (jnp.log1p, np.log1p, np.expm1(near.clip(-9)))):
        (found,) = check(ours, points, ulps=400 if ours is jnp.log1p else 8, atol=1e-7 * (dtype == "float32"))
        np.testing.assert_allclose(found, true(points.astype(np.longdouble)), rtol=2 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64", "uint8", "uint32", "uint64"])
def test_entrywise_on_integers(dtype):
    binary = """add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor shift_left
    shift_right_arithmetic shift_right_logical"""

    def function(x, y):
        out = [getattr(lax, name)(x, y) for name in binary.split()]
        return *out, ~x, lax.neg(x), lax.sign(x), jnp.abs(x), x**3, lax.select_n((x % 3).astype(np.int32), x, y, x + y)

    check(function, *pairs(dtype))


def test_entrywise_on_booleans():
    check(lambda x, y: (x & y, x | y, x ^ y, ~x, x < y, x >= y, x == y, lax.max(x, y), lax.min(x, y)), *pairs("bool"))


@pytest.mark.parametrize("dtype", ["bool", "int8", "int32", "int64", "uint16", "uint64", "float32", "float64"])
def test_conversions(dtype):
    kinds = bool, np.int8, np.int32, np.int64, np.uint8, np.uint32, np.uint64, np.float32, np.float64

    def function(x):
        casts = [] if dtype == "bool" else [lax.bitcast_convert_type(x, np.uint8)]
        casts += [lax.bitcast_convert_type(cast, dtype) for cast in casts if x.dtype.itemsize > 1]
        return [x.astype(kind) for kind in kinds], casts

    check(function, pairs(dtype)[0], ulps=0)


SHAPES = [(), (1,), (0,), (5,), (1, 1), (3, 0), (4, 1, 3), (2, 19), (9, 1), (3, 70), (21, 3)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("flags", [(True, True), (False, True)])
def test_rearrangements(shape, flags):
    def moves(x, y):
        x = jnp.atleast_1d(x)
        axes = tuple(range(x.ndim))
        yield from (
            x.T,
            x.ravel(),
            (x + 1).reshape(x.shape[::-1]).T,
            x[::-1],
            lax.rev(x, axes),
            x[1::2],
            x[..., 1:],
            x[..., None] * jnp.ones((*x.shape, 3)),
        )
        yield from (x.T.reshape(x.shape), lax.reshape(x, (x.size,), axes[::-1]), jnp.squeeze(x), jnp.tile(x, 2))
        yield from (
            jnp.concatenate([x, x * y.sum(), x[:0]]),
            jnp.stack([x, -x], -1),
            jnp.concatenate([x, x], -1)[..., :2],
        )
        yield from (*jnp.split(x, [min(1, len(x))]), *jnp.unstack(x)[:2], lax.broadcasted_iota(x.dtype, x.shape, 0))
        for low, high, gap in [(1, 2, 0), (0, 0, 2), (-1, 3, 1), (4, -2, 1)]:
            yield lax.pad(x, y.sum(), [(low, high, gap)] * x.ndim)

    x = whole(0, *shape)
    check(lambda x, y: [*moves(x, y), *moves(2 * x + x * x, y)], x if flags[0] else x[0], whole(1, 2), flags=flags)


@pytest.mark.parametrize("shape", [*SHAPES, (67, 9), (131,)], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "float32", "int32"])
def test_reductions(shape, dtype):
    def function(x):
        for axis in [None, *range(x.ndim)]:
            yield from (x.sum(axis), jnp.sign(x).prod(axis), (x > 0).any(axis), (x > -4).all(axis))
            yield from (x.max(axis, initial=-9), x.min(axis, initial=9))
            if x.size and axis is not None:
                yield from (x.argmax(axis), x.argmin(axis), (x > 3).argmax(axis), lax.reduce_xor(x > 0, [axis]))
                yield from ((0 * x).argmax(axis), (0 * x).argmin(axis))  # The two zeros tie.
                yield from (
                    lax.cumsum(x, axis),
                    lax.cummax(x, axis, True),
                    lax.cummin(x, axis),
                    lax.cumprod(jnp.sign(x), axis),
                )
                yield lax.reduce((x > 0).astype(dtype), np.zeros((), dtype), lambda a, b: a + b - a * b, [axis])
                first = np.zeros((), dtype), np.array(-9 if dtype == "int32" else -np.inf, dtype)
                yield lax.reduce((x, x), first, lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), [axis])

    x = whole(0, *shape, dtype=dtype)
    check(lambda x: list(function(x)), spoiled(x) if dtype != "int32" and shape and x.size else x, ulps=0)


@pytest.mark.parametrize("shape", [(64,), (77,), (3, 100), (100, 9), (70, 70)], ids=str)
def test_a_sum_is_rounded_alike_alone_in_lanes_and_shared(shape):
    def function(x, _):
        return x.sum(), x.sum(0), x.sum(-1), x @ x.T, x.T @ x, x @ x.T[..., 0] if x.ndim == 2 else 0.0

    x = np.random.default_rng(0).normal(size=(3, *shape))
    own = check(function, x, x, lanes=(1, 4, 8), atol=1e-12)
    for shared, alone in zip(check(function, x[0], x, flags=(False, True), atol=1e-12), own, strict=True):
        np.testing.assert_array_equal(shared[0], alone[0])


@pytest.mark.parametrize("shape", [(4097,), (300_007,), (100_003, 3), (3, 100_003), (67, 5, 701)], ids=str)
def test_a_long_sum_keeps_its_digits_in_float32(shape):
    """Equal terms round the same way again and again, which in one run would cost thousands of roundings."""

    def sums(x):
        rows = x.reshape(-1, shape[-1])
        return x.sum(), x.sum(0), x.sum(-1), jnp.vdot(x, x), rows[:, :2].T @ rows[:, :3], rows[:2] @ rows[:3].T

    x = np.random.default_rng(0).choice(np.float32([0.1, 0.2]), (3, *shape))
    alone, in_lanes = (natively(sums, [x], [True], lanes) for lanes in (1, 8))
    for found, other, wanted in zip(alone, in_lanes, by_xla(sums, [x.astype(np.float64)], [True]), strict=True):
        np.testing.assert_array_equal(found, other)
        np.testing.assert_allclose(found, wanted, rtol=100 * np.finfo(np.float32).eps)


@pytest.mark.parametrize(
    ("formula", "left", "right"),
    [
        ("i,i", (0,), (0,)),
        ("i,i", (70,), (70,)),
        ("ij,j", (13, 5), (5,)),
        ("ij,i", (67, 21), (67,)),
        ("ij,jk", (9, 7), (7, 35)),
        ("ij,kj", (5, 1), (3, 1)),
        ("ji,kj", (6, 11), (10, 6)),
        ("bij,bjk->bik", (2, 3, 4), (2, 4, 9)),
        ("ijb,jkib->bk", (2, 3, 4), (3, 5, 2, 4)),
        ("ij,jk", (260, 256), (256, 258)),
        ("ji,kj", (256, 260), (258, 256)),
    ],
)
@pytest.mark.parametrize("flags", [(True, True), (False, True), (True, False)])
def test_products(formula, left, right, flags):
    a, b = (x[:3] if flag else x[0] for x, flag in zip((whole(0, *left), whole(1, *right)), flags, strict=True))
    product = functools.partial(jnp.einsum, formula)
    check(lambda a, b: (product(a, b), product(*(x.astype(np.float32) + 1 for x in (a, b)))), a, b, flags=flags, ulps=0)


@pytest.mark.parametrize("shape", [(16, 16), (19, 37), (70, 17)], ids=str)
def test_a_matrix_times_its_own_transpose_and_products_that_only_look_so(shape):
    def products(a, b):
        square = a[:16, :16]
        yield from (a @ a.T, a.T @ a, jnp.einsum("ij,kj", a, a), (a * b) @ (a * b).T, b @ b.T + a[0, 0])
        yield from (a @ b.T, square @ square, square.T @ square.T, jnp.einsum("ij,kl->ijkl", square[:2], square[:2]))

    check(lambda *both: list(products(*both)), whole(0, *shape), whole(1, *shape)[0], flags=(True, False), ulps=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_matrix_times_its_own_transpose(dtype):
    check(lambda a: (a @ a.T, a.T @ a, jnp.einsum("ij,kj", a, a)), whole(0, 250, 290, dtype=dtype)[:2], ulps=0)


@pytest.mark.parametrize("flags", [(True, True), (False, True), (True, False)])
@pytest.mark.parametrize("dtype", ["int32", "int64", "uint8", "uint64"])
@pytest.mark.parametrize("mode", ["clip", "fill", "promise_in_bounds"])
def test_indices_in_and_out_of_range(flags, dtype, mode):
    def function(x, index):
        options = {"mode": mode, "wrap_negative_indices": False}
        yield from (x.at[index].get(**options), x.at[:, index].get(**options), x.at[index, index[::-1]].get(**options))
        yield from ((x > 0).at[index[0]].get(**options), x.at[np.array([1, 9, 0])].get(**options))
        yield jnp.take_along_axis(x, index[:, None], 1, mode=mode)
        yield jax.vmap(lambda row, k: row.at[k].add(1.0, **options))(x, index)
        yield lax.dynamic_slice(x * x, (index[0], index[1]), (2, 3), allow_negative_indices=False)
        yield lax.dynamic_update_slice(x, x[1:3, :2], (index[2], index[3]), allow_negative_indices=False)
        for name in ("add", "subtract", "multiply", "min", "max"):
            yield getattr(x.at[index], name)(x, **options)
        yield from (x.at[index[0], 1:].set(x[0, :-1], **options), x.at[index[:1]].apply(jnp.abs, **options), x)

    index = (2 * whole(1, 5, dtype=int) + whole(2, 5, dtype=int) // 4).astype(dtype)
    x, index = (x if flag else x[0] for x, flag in zip((whole(0, 5, 6), index), flags, strict=True))
    check(lambda *both: list(function(*both)), x, index, flags=flags, ulps=0)


@pytest.mark.parametrize("shape", [(4099, 9), (300, 111)], ids=str)
def test_rows_of_a_large_table_gather_their_terms(shape):
    """Arguments of this size are prefetched, which must change nothing, also at their ends."""
    index = np.random.default_rng(0).integers(60, size=(2, *shape)).astype(np.uint16)

    def function(values, index, x):
        return (values * x.at[index].get(mode="clip")).sum(1), values @ values[0], values[:, 0] @ values

    check(function, whole(0, *shape)[:2], index, whole(1, 50)[:2], ulps=0)


@pytest.mark.parametrize("length", [1, 2, 3, 8, 21])
def test_sorting(length):
    def function(x, k):
        best = lax.top_k(jnp.where(jnp.isnan(x), 0, x), min(length, 5)), lax.top_k(k, 1)
        return jnp.sort(x), jnp.argsort(x), jnp.argsort(x, 0), lax.sort((k, x, k > 0), num_keys=2), best

    x = spoiled(whole(0, 2, length) * np.sign(whole(2, 2, length) + 0.5))
    check(function, x, whole(1, 2, length, dtype=np.int32) // 3, ulps=0)


def test_random_numbers():
    def function(seed):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 3), 4)
        draws = lax.map(lambda key: jax.random.normal(key, (50,)), keys)
        return (
            draws,
            jax.random.key_data(keys[seed % 4]),
            jax.random.uniform(keys[1], (3,), np.float32),
            jnp.ldexp(*jnp.frexp(draws)),
        )

    check(function, np.arange(SIZE, dtype=np.uint32), ulps=1e4)
    check(lax.erf_inv, np.array([[-1, -0.999999, -0.3, 0, 1e-30, 1e-4, 0.7, 1, 2, np.nan]]), ulps=1e5)


def matrices(m, n, dtype=np.float64):
    """A stack of two for each instance. Some are of low rank, tiny, huge or zero."""
    A = np.random.default_rng(m + n).normal(size=(5, 2, m, n))
    far = 1e150 if dtype == np.float64 else 1e15
    A[1, 0], A[1, 1], A[2, 0], A[2, 1, :, 0] = A[1, 0] * far, A[1, 1] / far, 0, A[2, 1, :, -1]
    return A.astype(dtype)


@pytest.mark.parametrize("n", [1, 2, 5, 14, 100])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cholesky(n, dtype):
    A = np.random.default_rng(n).normal(size=(5, 2, n, 3 * n))
    S = (A @ A.mT / n).astype(dtype)
    S[1, 0, -1, -1], S[2, 1, 0, 0], S[3, 0] = -1, np.nan, np.tril(S[3, 0])
    check(lambda S: lax.linalg.cholesky(S, symmetrize_input=False), S, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("n", "count"), [(1, 1), (3, 2), (11, 1), (10, 7), (130, 1), (130, 3)])
@pytest.mark.parametrize("flags", [(True, True), (False, True)])
def test_triangular_systems(n, count, flags):
    def function(A, B):
        for left, lower, turned, unit in itertools.product([False, True], repeat=4):
            options = {"left_side": left, "lower": lower, "transpose_a": turned, "unit_diagonal": unit}
            yield lax.linalg.triangular_solve(A.mT if unit else A, B if left else B.mT, **options)

    rng = np.random.default_rng(n)
    A, B = rng.normal(size=(3, 2, n, n)) / (2 * n) + 2 * np.eye(n), rng.normal(size=(3, 2, n, count))
    check(lambda *both: list(function(*both)), A if flags[0] else A[0], B, flags=flags, atol=1e-13)


def unit_of(A):
    size = jnp.abs(A).max((-2, -1), keepdims=True)
    return jnp.where(size > 0, size, 1)


@pytest.mark.parametrize("shape", [(1, 1), (4, 1), (3, 3), (9, 4), (3, 7), (13, 15), (50, 45)], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_qr_and_svd(shape, dtype):
    """Factors are not unique where the rank is low, so what they must satisfy is compared."""

    def function(A):
        unit, k = unit_of(A), min(shape)
        yield jnp.linalg.svd(A, compute_uv=False) / unit[..., 0]
        for full in (False, True):
            (Q, R), (U, s, Vt) = jnp.linalg.qr(A, "complete" if full else "reduced"), jnp.linalg.svd(A, full)
            yield from (Q.mT @ Q, Q @ R / unit, R[..., :1, :] / unit, jnp.tril(R, -1))
            yield from (U.mT @ U, Vt @ Vt.mT, U[..., :k] * s[..., None, :] @ Vt[..., :k, :] / unit)

    check(lambda A: list(function(A)), matrices(*shape, dtype), atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [1, 2, 3, 12, 20])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_eigenvalues(n, dtype):
    def function(A):
        unit = unit_of(A)
        for side in "LU":
            w, V = jnp.linalg.eigh(A, side, symmetrize_input=False)
            yield from (w / unit[..., 0], V.mT @ V, V * w[..., None, :] @ V.mT / unit)
        yield jnp.linalg.eigvalsh(A) / unit[..., 0]

    A = matrices(n, n, dtype)
    A[3, 0], A[3, 1] = np.eye(n), 1 - np.eye(n)
    check(lambda A: list(function(A)), A, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [3, 20])
def test_a_matrix_of_nan_has_no_spectrum_and_harms_no_other(n):
    A = np.random.default_rng(0).normal(size=(3, n, n))
    A[1] = np.nan
    check(lambda A: (jnp.linalg.eigvalsh(A), jnp.linalg.svd(A, compute_uv=False)), A, atol=1e-13)


@pytest.mark.parametrize(("start", "stop", "step"), [(0, 6, 1), (-2, 9, 1), (1, 7, 2), (4, 2, 1), (0, 124, 60)])
def test_a_counter_as_an_index_stays_in_range(start, stop, step):
    """A clamp is left out only where the bounds of the counter prove it needless. With steps of 60 an int8 wraps."""

    def function(x):
        def body(carry):
            count, x, total = carry
            for index in (count, count + np.int8(1), count - np.int8(1), np.int8(5) - count, count + np.int8(125)):
                total += lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)
                x = lax.dynamic_update_index_in_dim(x, total % 7, index, 0, allow_negative_indices=False)
            return count + np.int8(step), x, total

        return lax.while_loop(lambda carry: carry[0] < np.int8(stop), body, (np.int8(start), x, x[0]))

    check(function, whole(0, 6), ulps=0)


@pytest.mark.parametrize("update", ["set", "add", "slice", "nested", "read too", "swapped"])
def test_a_table_that_a_loop_updates_is_left_alone_in_a_lane_that_has_ended(update):
    def function(stop, table):
        def step(carry):
            count, table, other = carry
            if update == "slice":
                return count + 1, lax.dynamic_update_slice(table, other[:2] + count, (count, 0 * count)), other
            written = table.at[count].add(other[0]) if update == "add" else table.at[count % 5].set(count + 0.5)
            if update == "swapped":
                return count + 1, other.at[0].add(1), written
            return count + 1, written, table + other if update == "read too" else other

        def stretch(carry):
            count, table, other = lax.while_loop(lambda inner: inner[0] < carry[0] + stop % 3, step, carry)
            return count + 1, table.at[0].multiply(2), other

        first = jnp.int32(0), table, table + 1
        return lax.while_loop(lambda carry: carry[0] < stop, stretch if update == "nested" else step, first)

    tables = np.random.default_rng(0).integers(-9, 9, (11, 6, 3)).astype(float)
    check(function, np.array([3, 0, 9, 1, 7, 2, 4, 12, 5, 6, 0], np.int32), tables, ulps=0)
