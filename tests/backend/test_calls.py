"""The native back end under JAX's transformations, threads, exports and caches, and where it gives way to XLA."""

import logging
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcone as jc
from jaxcone.backend import jaxprs
from jaxcone.backend.batching import per_instance
from jaxcone.backend.native import cache, ffi, kernel
from jaxcone.backend.native.graph import Declined
from jaxcone.backend.native.reading import read
from jaxcone.backend.precision import in_float64
from jaxcone.core.pytrees import settings
from tests.devices.calls import CASES, classes

RNG = np.random.default_rng(0)


def root(a, x):
    """Newton's method for the square roots of a·x, in as many steps as each instance needs."""
    return lax.while_loop(lambda r: jnp.abs(r * r / (a * x) - 1).max() > 1e-13, lambda r: (r + a * x / r) / 2, x)


def roots(a, x):
    return per_instance(root, a, x)


def is_native(function, *arguments):
    return bool(re.search(r"custom_call @jaxcone_[0-9a-f]{40}", jax.jit(function).lower(*arguments).as_text()))


def test_the_choice_is_part_of_the_cache_key():
    function, x = jax.jit(roots), np.ones(3)
    with jc.backend("auto"):
        assert is_native(function, 2.0, x)
        with jc.backend("xla"):
            assert not is_native(function, 2.0, x)
        assert is_native(function, 2.0, x)
    with pytest.raises(ValueError, match="name: got 'llvm', expected 'auto', 'native' or 'xla'"):
        jc.backend("llvm")


@pytest.mark.parametrize("shape", [(2, 3, 5), (3, 1, 17), (2, 0, 3), (2, 9, 2)], ids=str)
@pytest.mark.parametrize(
    "levels", [((0, 0), (0, 0), (0, 0)), ((0, None), (None, 0), (None, 0)), ((None, 0), (0, 0), (0, None))]
)
def test_nested_vmap(shape, levels):
    a, x = (
        RNG.uniform(0.1, 99, (*(n for n, axes in zip(shape, levels, strict=True) if axes[k] == 0), 4)) for k in (0, 1)
    )
    ours, wanted = roots, lambda a, x: jnp.sqrt(a * x)
    for axes in reversed(levels):
        ours, wanted = jax.vmap(ours, axes), jax.vmap(wanted, axes)
    with jc.backend("native"):
        np.testing.assert_allclose(ours(a, x), wanted(a, x), rtol=1e-12)


def test_under_scan_shard_map_and_an_explicit_mesh():
    x, batched = RNG.uniform(0.1, 99, (20, 4)), jax.vmap(roots, (None, 0))
    mesh = jax.make_mesh((4,), ("i",), (jax.sharding.AxisType.Explicit,))
    sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.P("i")))
    with jc.backend("native"):
        found = [lax.scan(lambda _, row: (None, roots(2.0, row)), None, x)[1], jax.jit(batched)(2.0, sharded)]
        found.append(
            jax.jit(jax.shard_map(lambda x: batched(2.0, x), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))(
                sharded
            )
        )
    for one in found:
        np.testing.assert_allclose(one, np.sqrt(2 * x), rtol=1e-12)


@pytest.mark.parametrize("name", ["solve", "solve-nonsymmetric"])
def test_an_answer_has_the_same_bits_alone_and_in_any_batch_and_is_xlas(name):
    case, data = CASES[name], CASES[name].batch(21)
    data[3, 0, 0] = np.nan
    with jc.backend("native"):
        whole, few = (jax.jit(jax.vmap(case.call))(part) for part in (data, data[::-1][:5]))
        alone = jax.jit(case.call)(data[20])
    for every, some, one in zip(*map(jax.tree.leaves, (whole, few, alone)), strict=True):
        np.testing.assert_array_equal(every[::-1][:5], some)
        np.testing.assert_array_equal(every[20], one)
    with jc.backend("xla"):
        wanted = jax.jit(jax.vmap(case.call))(data)
    np.testing.assert_array_equal(whole.status, wanted.status)
    np.testing.assert_allclose(whole.x, wanted.x, atol=1e-9)


def test_float64_may_be_turned_on_inside_jit():
    def third(x):
        with jax.enable_x64(True):
            return jax.vmap(lambda one: per_instance(lambda x: x / 3, one))(x.astype(np.float64))

    with jax.enable_x64(False), jc.backend("native"):
        np.testing.assert_array_equal(jax.jit(third)(np.ones(5, np.float32)), np.full(5, 1 / 3))


def test_diagnose_is_native():
    program = jc.Program(np.array([-1.0, 2, -3]), -np.eye(3), np.zeros(3), jc.Nonnegative(), np.eye(3))
    with jc.backend("native"):
        assert not jc.diagnose(program, jc.solve(program)).doubtful


def test_eight_threads_compile_and_call_at_once():
    def work(seed):
        x = np.random.default_rng(seed).uniform(0.1, 1e6, (50 + 37 * (seed % 4), 3 + seed % 2))
        with jc.backend("native"):
            function = jax.jit(jax.vmap(roots, (None, 0)))
            found = [function(float(a), x) for a in range(1, 200)]
        np.testing.assert_allclose(found, np.sqrt(np.arange(1, 200)[:, None, None] * x), rtol=1e-12)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))


def test_every_thread_treats_a_subnormal_number_as_xla_does():
    def function(x):
        return lax.fori_loop(0, 2000, lambda _, y: jnp.sqrt(y + 1), x) + (x * x > 0)

    x = np.full(4000, 1e-155)
    with jc.backend("native"):
        found = jax.jit(jax.vmap(lambda x: per_instance(function, x)))(x)
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(function))(x))


def test_the_work_space_does_not_grow_with_the_batch():
    def space(size):
        with jc.backend("native"):
            return (
                jax.jit(jax.vmap(roots))
                .lower(*[np.ones((size, 50))] * 2)
                .compile()
                .memory_analysis()
                .temp_size_in_bytes
            )

    assert 0 < space(8 * os.cpu_count()) == space(8000 * os.cpu_count())


def falls_back(call, reason, caplog):
    """Under "auto" it gives an answer and logs the reason, and under "native" it raises with that."""
    with jc.backend("native"), pytest.raises(NotImplementedError, match=reason):
        call()
    with jc.backend("auto"), caplog.at_level(logging.INFO, "jaxcone.backend"):
        found = call()
    assert re.search(reason, caplog.text)
    return found


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: lax.lgamma(x), "no rule for the primitive lgamma"),
        (lambda x: jnp.exp(x * 1j).real, "no rule for the primitive exp on complex numbers"),
        (lambda x: x.astype(jnp.bfloat16).astype(x.dtype), "no arrays of bfloat16"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.DEFAULT), "the parameter accuracy of exp"),
        (lambda x: jax.debug.callback(lambda _: None, x) or x, "side effects"),
    ],
)
def test_what_it_does_not_know_goes_to_xla(function, reason, caplog):
    x = RNG.uniform(1, 2, (5, 3))
    found = falls_back(lambda: jax.vmap(lambda x: per_instance(function, x))(x), reason, caplog)
    np.testing.assert_allclose(found, jax.vmap(function)(x), rtol=1e-14)


def on_host(function, like, *arguments):
    return jax.pure_callback(
        function, jax.ShapeDtypeStruct(like.shape, like.dtype), *arguments, vmap_method="sequential"
    )


def test_a_kernel_may_call_back_to_the_host(caplog):
    def call():
        def kernel(x, z):
            return on_host(lambda x, z: np.dot(x, z), x[0], x, z)

        return jc.separate(classes(0, rows=6), np.arange(6) % 2, kernel=kernel, method=jc.methods.SmoothPerceptron())

    assert falls_back(call, "pure_callback", caplog).ok


def test_a_cone_may_call_back_to_the_host(caplog):
    @settings
    class OnHost(jc.Nonnegative):
        def violation(self, x):
            return super().violation(on_host(np.array, x, x))

    def call():
        return jc.solve(jc.Program(np.array([-1.0, 2]), -np.eye(2), np.zeros(2), OnHost(), np.eye(2)))

    found = falls_back(call, "pure_callback", caplog)
    assert found.ok and found.x.tolist() == pytest.approx([1, 0])


def test_an_export_holds_no_native_code(caplog):
    exported = falls_back(lambda: jax.export.export(jax.jit(roots))(2.0, np.ones(3)), "an export", caplog)
    assert "custom_call" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(2.0, np.ones(3)), 2**0.5)


def test_a_kernel_calls_the_loops_of_an_earlier_one_and_keeps_its_own_text():
    """Its name comes from that text, and JAX's persistent cache needs the same name in every process."""
    x = np.random.default_rng(0).integers(-9, 9, 331).astype(float)

    def written(at_hand):
        body, parts = jaxprs.trace(jnp.cumsum, x)[0], []
        return kernel.write(kernel.analysed(read(body), [True]), 1, parts.append, at_hand).text, parts

    for function in (jnp.cumsum, lambda row: jnp.cumsum(row)[::-1]):
        with jc.backend("native"):
            np.testing.assert_array_equal(per_instance(function, x), function(x))
    (alone, parts), (later, none) = written(()), written(cache.loops)
    assert alone == later and parts and not none


@pytest.mark.parametrize(("cores", "order", "is_huge"), [(4, 1024, True), (2, 1024, False), (2, 8192, True)])
def test_one_huge_dense_instance_is_left_to_xla_unless_the_caller_insists(cores, order, is_huge, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)), raising=False)
    for backend, wanted in (("auto", not is_huge), ("native", True)):
        with jc.backend(backend):
            assert is_native(lambda x: per_instance(jnp.sum, x), jax.ShapeDtypeStruct((order, order), float)) == wanted


SCRIPT = """
import sys
{}
import jax, numpy as np, jaxcone as jc
points = np.random.default_rng(0).normal(size=(9, 20, 3))
lowered = jax.jit(jax.vmap(jc.enclosing_ball)).lower(points)
print("@jaxcone_" in lowered.as_text(), np.asarray(lowered.compile()(points).radius).tolist())
"""


def in_a_new_process(first="", **environment):
    environment = os.environ | {"JAXCONE_BACKEND": ""} | environment
    command = [sys.executable, "-W", "error", "-c", SCRIPT.format(first)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    native, radii = done.stdout.split(" ", 1)
    return native == "True", np.array(radii.strip("[]\n").split(","), float)


def test_a_second_process_and_one_without_llvmlite_give_the_same_answers(tmp_path):
    kept = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    no_compiling = "from jaxcone.backend.native import machine; del machine.compile_text"
    native, radii = in_a_new_process(**kept)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code = min(tmp_path.glob("jaxcone_*"))
    assert native and len(files) > 1
    again = in_a_new_process(no_compiling, **kept)
    assert again[0] and np.array_equal(again[1], radii) and set(tmp_path.iterdir()) == set(files)
    code.write_bytes(files[code][:-9] + bytes(8))
    mended = in_a_new_process(**kept)
    assert mended[0] and np.array_equal(mended[1], radii) and code.read_bytes() == files[code]
    for other in (in_a_new_process("sys.modules['llvmlite'] = None"), in_a_new_process(JAXCONE_BACKEND="xla")):
        assert not other[0]
        np.testing.assert_allclose(other[1], radii, rtol=1e-4)


def test_the_ffi_is_read_from_its_header_and_an_unknown_one_is_declined():
    text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    moved = re.sub(r"(struct XLA_FFI_Buffer \{)", r"\1 int32_t new_field;", text)
    assert (ffi.Header(text).offset("Buffer", "data"), ffi.Header(moved).offset("Buffer", "data")) == (24, 32)
    with pytest.raises(Declined, match=r"does not know version 1\."):
        ffi.Header(text.replace("API_MAJOR 0", "API_MAJOR 1"))
    with pytest.raises(Declined, match="has no field data"):
        ffi.Header(text.replace("void* data;", "void* content;")).offset("Buffer", "data")


def test_a_solve_inside_another_runs_natively_under_shard_map():
    def outer(x):
        return per_instance(lambda y: per_instance(lambda a, b: a + 2 * b, x, y), np.ones(3))

    with jax.set_mesh(jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Explicit,))), jc.backend("native"):
        x = jax.device_put(np.arange(12.0).reshape(4, 3), jax.P("i"))
        np.testing.assert_array_equal(jax.jit(jax.shard_map(jax.vmap(outer), out_specs=jax.P("i")))(x), x + 2)


def test_a_device_without_float64_is_named(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: f64 is not supported")

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax.stages.Lowered, "compile", refuse)
    with (
        pytest.raises(RuntimeError, match=r"The command works in float64.*tpu.*JAX_PLATFORMS=cpu"),
        in_float64("The command"),
    ):
        pass
