"""What one call of the user's functions runs and reads: the Python code, and the tensors that it does not make."""

import dis
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode

from torchcon.batch.layout import leaves
from torchcon.trace.modes import EagerDispatchMode
from torchcon.trace.recorder import memory_of

_LIBRARIES = frozenset(["torch", "numpy", "torchcon", *sys.stdlib_module_names])
_PLUMBING = ("torchcon.derivatives.", "torchcon.trace.", "torchcon.batch.")
"""These run around each operation, and read nothing of the user's."""
_INDIRECT = frozenset(
    """getattr hasattr vars globals eval exec open input attrgetter methodcaller format random
    __dict__ __import__""".split()
)
"""Code that mentions one of these may read state that it does not name."""
_ATTRIBUTE_LOOKUP = torch.nn.Module.__getattr__.__code__
_PAST_THE_DISPATCHER = frozenset([Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__])


@dataclass
class Reads:
    scopes: dict[CodeType, dict[str, Any]] = field(default_factory=dict)
    """The user's code that ran, with its globals."""
    library_names: set[str] = field(default_factory=set)
    """Those that the library code that ran mentions."""
    handed_over: set[int] = field(default_factory=set)
    """The ids of the objects that library code was given."""
    exposed: set[int] = field(default_factory=set)
    """Those among them of which it may have read any attribute."""
    memories: set[int] = field(default_factory=set)
    """Those of the tensors that were read, and that outlive the call."""
    is_indirect: bool = False
    """Whether state may have been read in a way that the code's names do not show, as from a file."""

    def note_call(self, frame: FrameType, *_: Any) -> None:
        code, module = frame.f_code, frame.f_globals.get("__name__") or ""
        if code in self.scopes or code is _ATTRIBUTE_LOOKUP or module.startswith(_PLUMBING):
            return
        if is_library(module):
            given = set(map(id, frame.f_locals.values()))
            self.handed_over |= given
            self.exposed |= set() if _INDIRECT.isdisjoint(code.co_names) else given
            self.library_names.update(code.co_names)
            self.is_indirect |= "open" in code.co_names
        else:
            self.scopes[code] = frame.f_globals
            imports_own = not all(map(is_library, names_in(code, "IMPORT_NAME")))
            self.is_indirect |= (
                imports_own or bool(names_in(code, "MATCH_CLASS")) or not _INDIRECT.isdisjoint(code.co_names)
            )


def is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@lru_cache(1024)
def names_in(code: CodeType, operation: str) -> frozenset[str]:
    """The names to which the code applies one kind of instruction."""
    return frozenset(each.argval for each in dis.get_instructions(code) if each.opname == operation)


def find_reads(call: Callable[[], Any], inputs: list[Tensor]) -> Reads:
    """Those of ``call()``, apart from its ``inputs``."""
    reads, reader, tracer = Reads(), _Reader(inputs), sys.gettrace()
    with torch.no_grad(), _PythonReader(), reader:
        sys.settrace(reads.note_call)
        try:
            call()
        finally:
            sys.settrace(tracer)
    reader.made.clear()
    # A tensor that has gone by now only wrapped Python numbers or an array.
    reads.memories = {memory for memory, storage in reader.read.items() if storage is None or not storage.expired()}
    return reads


class _Reader(EagerDispatchMode):
    """The dispatcher also sees what TorchScript reads."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.read: dict[int, StorageWeakRef | None] = {}
        self.made = {id(each): each for each in inputs}

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for _, value in leaves([args, kwargs or {}]):
            if isinstance(value, Tensor) and id(value) not in self.made:
                is_dense = value.layout is torch.strided
                self.read[memory_of(value)] = StorageWeakRef(value.untyped_storage()) if is_dense else None
        result = operation(*args, **(kwargs or {}))
        self.made.update((id(value), value) for _, value in leaves(result) if isinstance(value, Tensor))
        return result


class _PythonReader(TorchFunctionMode):
    """Some reads never reach the dispatcher, so a copy is made to show them there."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _PAST_THE_DISPATCHER:
            args[0].clone()
        return function(*args, **(kwargs or {}))
