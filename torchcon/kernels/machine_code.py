"""Keeps the kernels' object files, and loads them.

On Linux, loading usually needs only LLVM's linker. Importing Numba as well would take five times as long.
"""

import ctypes
import hashlib
import json
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_Entry = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)
_SHAPE_THE_CODE = (
    "CPU_NAME CPU_FEATURES ENABLE_AVX OPT LOOP_VECTORIZE SLP_VECTORIZE DISABLE_INTEL_SVML BOUNDSCHECK DEBUGINFO".split()
)
"""Numba's environment variables that change its machine code."""
_engines: list[Any] = []
"""They own the loaded code."""


class ObjectFile(NamedTuple):
    code: bytes
    imports: list[str]
    """The functions that it calls and does not hold."""


def load(file: ObjectFile, name: str) -> Callable[..., Any]:
    """The file's entry of that name, as a function that takes the kernel's arguments."""
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(
        llvm.parse_assembly(""), llvm.Target.from_default_triple().create_target_machine()
    )
    if sys.platform != "linux" or not all(map(llvm.address_of_symbol, file.imports)):
        _register_numbas_functions()
    engine.add_object_file(llvm.ObjectFileRef.from_data(file.code))
    engine.finalize_object()
    _engines.append(engine)
    entry = _Entry(engine.get_function_address(name))

    def call(*arguments: Any) -> Any:
        result = entry(arguments, np.ndarray)
        if type(result) is bytes:
            kind, details, _ = pickle.loads(result)
            raise kind(*details or ())
        return result

    return call


def cached(name: str) -> ObjectFile | None:
    """A damaged file counts as missing."""
    for folder in _folders():
        with suppress(OSError, ValueError):
            checksum, _, rest = (folder / _file_name(name)).read_bytes().partition(b"\n")
            if checksum == _checksum(rest):
                imports, _, code = rest.partition(b"\n")
                return ObjectFile(code, json.loads(imports))
    return None


def keep(file: ObjectFile, name: str) -> None:
    """In the first folder that can be written, if any. Other processes see the whole file or none of it."""
    rest = json.dumps(file.imports).encode() + b"\n" + file.code
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft = folder / f"{_file_name(name)}.{os.getpid()}"
            draft.write_bytes(_checksum(rest) + b"\n" + rest)
            draft.replace(folder / _file_name(name))
            return


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _folders() -> list[Path]:
    if chosen := os.environ.get("TORCHCON_CACHE_DIR"):
        return [Path(chosen)]
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("__pycache__"), Path(users) / "torchcon"]


@cache
def _file_name(name: str) -> str:
    """Machines that share a folder each get the code for their own processor."""
    llvm = _llvm()
    target = [llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.llvm_version_info, object.__basicsize__]
    with suppress(RuntimeError):
        target.append(llvm.get_host_cpu_features().flatten())
    target += [sys.implementation.cache_tag, [os.environ.get(f"NUMBA_{name}") for name in _SHAPE_THE_CODE]]
    return f"{name}-{hashlib.sha256(repr(target).encode()).hexdigest()[:12]}.kernel"


@cache
def _llvm() -> Any:
    from llvmlite import binding

    with suppress(RuntimeError):  # Older versions need this call, and newer ones refuse it.
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def _register_numbas_functions() -> None:
    """Numba supplies those that the C library lacks, and on some systems those that LLVM itself calls."""
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()
