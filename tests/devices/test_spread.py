import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.common import no_compiling
from tests.devices.calls import CASES

X = np.arange(37 * 3.0).reshape(37, 3)


def affine(x, shared):
    return {"y": shared["scale"] * x + shared["shift"], "sum": x.sum().astype(jnp.int32)}


@pytest.mark.parametrize(("count", "chunk_size"), [(0, None), (1, None), (37, None), (37, 5), (37, 100), (0, 5)])
def test_any_batch_size_agrees_with_vmap(count, chunk_size):
    arguments = X[:count].T, {"scale": 2, "shift": jnp.ones(3)}
    got = jc.spread(affine, (-1, None), chunk_size=chunk_size)(*arguments)
    expected = jax.vmap(affine, (-1, None))(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), got, expected)


def test_solves_from_disk_with_a_bar(tmp_path, capsys):
    points = CASES["enclosing_ball"].batch(21, np.float32)
    points[20, 0] = np.nan
    np.save(tmp_path / "points.npy", points)
    spread = jc.spread(jc.enclosing_ball, devices=jax.devices()[1:2], progress=True)
    ball = spread(np.load(tmp_path / "points.npy", mmap_mode="r"))
    assert capsys.readouterr().err.endswith("21/21 instances\n")
    assert ball.status.tolist() == [jc.Status.SOLVED] * 20 + [jc.Status.INVALID_INPUT]
    farthest = np.linalg.norm(points - ball.center[:, None], axis=2).max(1)
    np.testing.assert_allclose(ball.lower_bound[:20], farthest[:20], rtol=2e-4)


def test_takes_keys_and_the_callers_precision():
    keys = jax.random.split(jax.random.key(0), 5)
    spread = jc.spread(lambda key, x: jax.random.bits(key, dtype="uint8") * x, chunk_size=2)
    draws = np.array([jax.random.bits(key, dtype="uint8") for key in keys])
    np.testing.assert_array_equal(spread(keys, X[:5]), draws[:, None] * X[:5])
    with jax.enable_x64(False):
        assert spread(keys, X[:5]).dtype == np.float32


def test_chunks_fit_in_memory():
    """An instance has 8,000 bytes of results, so four fit. Under `vmap` a batching rule sees the size of its chunk."""
    wide = jax.custom_batching.custom_vmap(lambda x: jnp.full(1000, x))

    @wide.def_vmap
    def _(size, batched, x):
        return jnp.broadcast_to(x[:, None], (size, 1000)).at[:, 0].set(size), True

    sizes, found = jc.spread(wide, memory=40_000)(np.arange(500.0))[:, [0, 7]].T
    assert set(sizes) == {4} and found.tolist() == list(range(500))


def test_chunks_use_every_device():
    devices = set()

    def negative(x):
        jax.debug.inspect_array_sharding(x, callback=lambda sharding: devices.update(sharding.device_set))
        return -x

    assert jc.spread(negative)(np.arange(500.0))[7] == -7 and devices == set(jax.local_devices())


def test_a_second_call_compiles_nothing(caplog):
    spread = jc.spread(jnp.sum)
    spread(X)
    with no_compiling(caplog):
        np.testing.assert_array_equal(spread(X + 1), X.sum(1) + 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.spread(jnp.add)(X, X[1:]), r"37 in arguments\[0\], 36 in arguments\[1\]"),
        (lambda: jc.spread(jnp.add)(X, 1.0), r"arguments\[1\]: got shape \(\), which has no axis 0"),
        (lambda: jc.spread(jnp.add, (0,))(X, X), "in_axes: got"),
        (lambda: jc.spread(jnp.add, None)(X, X), "no mapped argument"),
        (lambda: jc.spread(jnp.sum)("text"), "got str, expected an array"),
        (lambda: jax.jit(jc.spread(jnp.sum))(X), "put jit or grad inside"),
        (lambda: jc.spread(jax.random.key)(np.arange(2)), "returns a random key"),
        (lambda: jc.spread(jnp.sum, chunk_size=0), "chunk_size: got 0"),
        (lambda: jc.spread(jnp.sum, devices=[]), "devices: got"),
        (lambda: jc.spread(X), "function: got ndarray"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
