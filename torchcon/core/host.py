"""A solve as a guest in the user's torch program: what it switches off, and what it puts back."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import graph

from torchcon.batch.layout import leaves
from torchcon.core.precision import full_precision

P = ParamSpec("P")
R = TypeVar("R")

MODULE_LOCK = threading.RLock()
"""It is held while variables stand in for a module's parameters, and while those are read or written."""


def outside_compilation(function: Callable[P, R]) -> Callable[P, R]:
    """Keep ``torch.compile`` from tracing a solve. Its own decorator would import the compiler, which takes seconds."""

    versions = [function]

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> R:
        if len(versions) == 1 and "torch._dynamo" in sys.modules:
            versions.append(torch.compiler.disable(function))
        return versions[-1](*arguments, **options)

    return call


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def below_autograd() -> AbstractContextManager[Any]:
    """For arithmetic that nothing differentiates. It is as quick as inference mode, but makes ordinary tensors."""
    return getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", torch.no_grad)()


@contextmanager
def isolated(*inputs: Any) -> Iterator[None]:
    """Switch off autocast, TF32, inference mode, and hooks on saved tensors, such as those of checkpointing."""
    tensors = [leaf for _, leaf in leaves(inputs) if isinstance(leaf, Tensor)]
    with ExitStack() as stack:
        if torch.is_autocast_enabled("cpu") or torch._C._is_any_autocast_enabled():
            for device in {"cpu", "cuda", *(tensor.device.type for tensor in tensors)}:
                stack.enter_context(without_autocast(torch.device(device)))
        if any(tensor.dtype is torch.float32 for tensor in tensors) or any(
            isinstance(each, torch.nn.Module) for each in inputs
        ):
            stack.enter_context(full_precision())
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if _has_saved_tensor_hooks():
            stack.enter_context(graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield


@contextmanager
def collection_paused() -> Iterator[None]:
    """For work that makes many small objects, which the garbage collector would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def check_device(x: Tensor) -> None:
    if x.device.type == "mps":
        raise ValueError("MPS is not supported, since it lacks float64 and the factorisations. Move x0 to the CPU.")


@contextmanager
def noting_buffers(originals: dict[int, tuple[Tensor, Tensor]]) -> Iterator[None]:
    """Keep a copy of the buffers of each module that this thread calls in training mode, for ``restore_buffers``."""
    thread = threading.get_ident()

    def note(module: torch.nn.Module, _: Any) -> None:
        if module.training and threading.get_ident() == thread:
            with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
                for buffer in module.buffers(recurse=False):
                    if torch._C._functorch.is_functorch_wrapped_tensor(buffer):  # It is a copy that vmap has made.
                        continue
                    if id(buffer) not in originals and buffer.layout is torch.strided and not buffer.is_inference():
                        originals[id(buffer)] = buffer, buffer.detach().clone()

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        yield


def restore_buffers(originals: dict[int, tuple[Tensor, Tensor]]) -> None:
    """Undo what the calls did to running statistics. Autograd is not told, since a graph may have saved them."""
    for buffer, original in originals.values():
        if buffer.shape == original.shape:
            buffer.data.copy_(original)


def _has_saved_tensor_hooks() -> bool:
    try:
        with graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True
