"""What an accelerator would run gives the same answers here, and a serialised solver needs only JAX."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.backend.hints import qr_by_products, thin_qr
from tests.common import lower_as_for_an_accelerator
from tests.devices.calls import CASES, cloud
from tests.devices.programs import custom_calls, lowered_for, takes_instances_in_turn

LOADER = """
import sys, jax, numpy as np
solver = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
np.savez(sys.argv[3], **solver.call(np.load(sys.argv[2])))
assert "jaxcone" not in sys.modules
"""


ON_XLA = ["solve", "solve-sparse", "solve-ActiveSet", "find_feasible", "enclosing_ball"]


@pytest.mark.parametrize("name", ON_XLA)
def test_an_accelerator_s_form_agrees_with_native_code(name, monkeypatch):
    """This is the cross-section that XLA compiles and runs, in float32 and with one invalid instance."""
    case, data = CASES[name], CASES[name].batch(13, np.float32)
    data[1, 0, 0] = np.nan
    native = jax.jit(jax.vmap(case.call))(data)
    lower_as_for_an_accelerator(monkeypatch)
    lowered = jax.jit(jax.vmap(lambda data: case.call(data))).lower(data)
    assert not takes_instances_in_turn(lowered.as_text(), len(data)) and "jaxcone_" not in str(
        custom_calls(lowered.as_text())
    )
    batched = lowered.compile()(data)
    assert batched.status.tolist() == native.status.tolist() == [1, jc.Status.INVALID_INPUT] + [1] * 11
    if case.smooth:
        np.testing.assert_allclose(getattr(batched, case.smooth), getattr(native, case.smooth), atol=2e-3)


def test_a_serialised_solver_runs_in_a_fresh_process(tmp_path):
    case = CASES["solve-ActiveSet"]

    @jax.jit
    @jax.vmap
    def solver(data):
        solution = case.call(data)
        return {"value": solution.value, "status": solution.status}

    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 24, 3"), np.float32)
    data = np.stack([cloud(seed) for seed in range(13)]).astype(np.float32)
    with jax.enable_x64(False):
        exported = jax.export.export(solver, platforms=("cpu", "cuda", "tpu"))(any_batch)
    files = [tmp_path / name for name in ("solver.bin", "data.npy", "out.npz")]
    files[0].write_bytes(exported.serialize())
    np.save(files[1], data)
    subprocess.run([sys.executable, "-c", LOADER, *files], check=True, timeout=300)
    out = np.load(files[2])
    assert (out["status"] == jc.Status.SOLVED).all()
    np.testing.assert_allclose(out["value"], jax.jit(jax.vmap(case.call))(data).value, atol=1e-3)


def test_a_tall_qr_needs_no_loop_over_instances_on_a_gpu():
    matrix = cloud(0, 200, 5)
    matrix[:, 2], matrix[:, 4] = 0, matrix[:, 0]
    text = lowered_for(jax.vmap(thin_qr), np.stack([matrix] * 3), ["cuda"])
    assert not any("orgqr" in call for call in custom_calls(text))
    Q, R = jax.device_get(jax.jit(qr_by_products)(matrix))
    np.testing.assert_allclose(Q @ R, matrix, atol=1e-12)
    np.testing.assert_allclose(Q.T @ Q, np.eye(5), atol=1e-12)
