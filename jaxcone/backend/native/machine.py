"""Compile LLVM text for a processor, and load the result into this process. Only this module imports `llvmlite`."""

import contextlib
import ctypes
import functools
import os
import re
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcone.backend.native.graph import Declined
from jaxcone.backend.native.memory import ALIGNMENT
from jaxcone.backend.native.rules.lapack import PREFIX

_IMPLICIT = ("ceil", "ceilf", "floor", "floorf", "memcpy", "memset", "rint", "rintf", "round", "roundf")
"""LLVM calls these of its own accord on a processor that has no instruction for them."""

_IDLE_PASSES = {
    "disable-cgp": 1,
    "disable-constant-hoisting": 1,
    "disable-copyprop": 1,
    "disable-lsr": 1,
    "disable-machine-cse": 1,
    "disable-machine-licm": 1,
    "disable-machine-sink": 1,
    "enable-misched": 0,
}
"""The settings that turn off passes which together take two fifths of LLVM's time, and on x86 gain about 1%.

The text has its common and invariant instructions moved already, an address can scale an index, and the processor
reorders instructions itself.
"""

_switching = threading.Lock()


@functools.cache
def _llvm() -> Any:
    if os.name != "posix" or sys.byteorder != "little" or sys.maxsize < 2**32:
        raise Declined("it needs a POSIX system on a little-endian processor of 64 bits")
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Declined(f"llvmlite cannot load or run code here: {error}") from error
    return binding


class Processor(NamedTuple):
    """What to compile for, in LLVM's names."""

    name: str
    features: str = ""

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16

    def machine(self, level: int = 1) -> Any:
        target = _llvm().Target.from_triple(_llvm().get_process_triple())
        return target.create_target_machine(cpu=self.name, features=self.features, opt=level, jit=True)


@functools.cache
def host() -> Processor:
    """The processor that this runs on."""
    try:
        return Processor(_llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten())
    except RuntimeError as error:
        if isinstance(error, Declined):
            raise
        return Processor(_llvm().get_host_cpu_name())


def version() -> str:
    """The version of LLVM."""
    return repr(_llvm().llvm_version_info)


@functools.cache
def _target(processor: Processor) -> tuple[Any, str]:
    """The machine that compiles for a processor, and the lines that tell a module so."""
    machine = processor.machine()
    return machine, f'target triple = "{machine.triple}"\ntarget datalayout = "{machine.target_data}"\n'


def compile_text(text: str, processor: Processor) -> bytes:
    """The object code. The text is optimised as it is written, so only scalars are left to move into registers."""
    llvm, (machine, heading) = _llvm(), _target(processor)
    with llvm.create_context() as context, llvm.parse_assembly(heading + text, context) as module:
        module.verify()
        if " = alloca " in text:
            builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(module, builder)
        with _without_idle_passes() if "x86_64" in heading else contextlib.nullcontext():
            return machine.emit_object(module)


@contextlib.contextmanager
def _without_idle_passes() -> Iterator[None]:
    """The switches are shared with every other user of `llvmlite`, such as Numba, so they are put back."""

    def switch(on: bool) -> None:
        for option, off in _IDLE_PASSES.items():
            _llvm().set_option("jaxcone", f"-{option}={1 - off if on else off}")

    with _switching:
        switch(False)
        try:
            yield
        finally:
            switch(True)


def _routine(name: str) -> int:
    """The address of one of SciPy's BLAS or LAPACK routines."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature(capsule))


def _resolve(text: str) -> None:
    """Give LLVM every function that the text calls, since it ends the process over one that it cannot find."""
    for name in {*_IMPLICIT, *re.findall(r"declare \w+ @(?!llvm\.)(\w+)", text)}:
        try:
            found = _routine(name.removeprefix(PREFIX)) if name.startswith(PREFIX) else getattr(ctypes.CDLL(None), name)
        except (AttributeError, KeyError) as error:
            raise Declined(f"it cannot find the function {name}") from error
        _llvm().add_symbol(name, ctypes.cast(found, ctypes.c_void_p).value)


class Loaded:
    """Object code in this process, with its tables. It must outlive every call of it. `text` declares what it calls."""

    def __init__(self, text: str, objects: Sequence[bytes], tables: bytes, processor: Processor) -> None:
        llvm = _llvm()
        _resolve(text)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), processor.machine())
        for code in objects:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        room = np.empty(len(tables) + ALIGNMENT, np.uint8)
        self.tables = room[-room.ctypes.data % ALIGNMENT :][: len(tables)]
        self.tables[:] = np.frombuffer(tables, np.uint8)
        ctypes.c_void_p.from_address(self._engine.get_global_value_address("tables")).value = self.tables.ctypes.data

    def shared(self, parts: Iterable[str]) -> list[str]:
        """Let all code that is loaded later call the functions that these `parts` define, and list their names."""
        names = [name for part in parts for name in re.findall(r"^define [^@]*@(\w+)", part, re.MULTILINE)]
        for name in names:
            _llvm().add_symbol(name, self.address(name))
        return names

    def address(self, function: str) -> int:
        return self._engine.get_function_address(function)
