"""Turns the operations that reach torch's dispatcher into the steps of a tape."""

import inspect
import itertools
import os
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.core.clock import check_time
from torchcon.trace.modes import EagerDispatchMode
from torchcon.trace.tape import STEPS_BETWEEN_CHECKS, Constant, Slot, Step, Tape

_MOST_STEPS = 2_000_000
_FEW_ENTRIES = 64
"""A constant of at most this size is copied at each use, and a larger one once."""

_ALIASES = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "_coalesced_"}
_UNINITIALISED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_SHAPE_ONLY = _UNINITIALISED | set(
    """new_zeros new_ones new_full zeros_like ones_like full_like lift_fresh is_same_size is_pinned is_coalesced
    _nnz sparse_dim dense_dim indices _indices crow_indices col_indices _linalg_check_errors _is_all_true""".split()
)
"""These read no values, or only to validate arguments, as ``torch.distributions`` does."""
_NO_KEYWORDS: dict[str, Any] = {}
_tuple = tuple.__new__
"""It makes a named tuple in half the time of its constructor."""
_FOLDERS = Path(torch.__file__).parent, Path(__file__).parent, Path(__file__).parent.with_name("derivatives")
_INTERNAL = tuple(f"{folder}{os.sep}" for folder in _FOLDERS)
"""A line of code is looked for outside these folders."""


class _Kind(Enum):
    VIEW, SHAPE_ONLY, PURE, IN_PLACE, OUT, PRIMITIVE = range(6)


class _Plan(NamedTuple):
    """What is worked out once for each operation."""

    kind: _Kind
    name: str
    functional: Any
    is_pointwise: bool
    is_random: bool


@cache
def _plan(op: Any) -> _Plan:
    name, functional, kind = op.overloadpacket.__name__, op, _Kind.PURE
    if op.namespace == "prims":
        kind = _Kind.PRIMITIVE
    elif name in _SHAPE_ONLY:
        kind = _Kind.SHAPE_ONLY
    elif op.is_view or name in _ALIASES or torch.Tag.inplace_view in op.tags:
        kind = _Kind.VIEW
    elif op._schema.is_mutable:
        kind = _Kind.IN_PLACE if name.endswith("_") else _Kind.OUT
        name = "index_put" if name == "_index_put_impl_" else name.removesuffix("_")
        packet = getattr(torch.ops.aten, name, op)
        functional = getattr(packet, op._overloadname, packet) if kind is _Kind.IN_PLACE else packet
    if op.namespace != "aten":
        name = f"{op.namespace}.{name}"
    return _Plan(kind, name, functional, torch.Tag.pointwise in op.tags, torch.Tag.nondeterministic_seeded in op.tags)


def memory_of(tensor: Tensor) -> int:
    """What views of the same memory have in common."""
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


def users_line() -> str:
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame = frame.f_back
    return "" if frame is None else f" at {os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"


class Recorder(EagerDispatchMode):
    """What it cannot follow becomes the tape's obstacle. Only the time limit interrupts the function."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.tape = Tape()
        self._numbers = itertools.count()
        self._buffers: dict[int, int] = {}
        """The number of the buffer that stands for each piece of memory."""
        self._slots: dict[int, Slot] = {}
        """Those of the held tensors, by their id."""
        self._held: list[Tensor] = []
        """Holding a tensor keeps its address from being reused."""
        self._made: set[int] = set()
        """The memory that the function has allocated."""
        self._copies: dict[int, list[tuple[Any, Tensor, Constant]]] = {}
        self.tape.inputs = [self._new_slot(tensor) for tensor in inputs]
        self._made.clear()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        plan, kwargs = _plan(op), kwargs or {}
        if plan.kind is _Kind.VIEW and args[0].layout is torch.strided:
            self.share(args[0])
            result = op._op(*args, **kwargs)
            if not op.is_view:
                self._slots.pop(id(args[0]), None)  # Its shape may have changed in place.
            if type(args[0]) is not Tensor or op is torch.ops.aten.view.dtype:
                self._follow_view(op, args[0], result)
            return result
        if plan.kind is _Kind.PRIMITIVE:
            with self:
                return op.impl_aten(*args, **kwargs)
        if plan.is_random:
            self.tape.is_plain = False
        if plan.kind is _Kind.IN_PLACE or plan.kind is _Kind.OUT:
            return self._write(op, plan, args, kwargs)
        result = op._op(*args, **kwargs)
        results = result if isinstance(result, list | tuple) else (result,)
        if plan.kind is _Kind.SHAPE_ONLY or not self._any_varies(args, kwargs):
            self._made.update(memory_of(each) for each in results if isinstance(each, Tensor))
            return result.zero_() if plan.name in _UNINITIALISED and not result.is_meta else result
        if all(isinstance(each, Tensor) for each in results):
            self.tape.names_device |= "device" in kwargs and not results[0].is_cpu
            step = Step(op, plan.name, self.describe(args), self._describe_each(kwargs), [])
            step.outputs.extend(map(self._new_slot, results))
            self._append(step, plan.is_pointwise)
        else:
            self.obstruct(f"a value is read into Python{users_line()}, as by an if, .item() or a tensor index")
        return result

    def pointwise(self, op: Any, name: str, args: Any, result: Tensor) -> None:
        """Record an operation on tensors and numbers that was kept from the dispatcher. Loops spend their time here."""
        described, varies = [], False
        for value in args:
            if type(value) is not float and type(value) is not int:
                value = self._slots.get(id(value)) or self.describe(value)
                varies = varies or type(value) is Slot
            described.append(value)
        if not varies:
            self._made.add(memory_of(result))
            return
        # The result's memory is looked up only if it is shared later.
        buffer, shape = next(self._numbers), result.shape
        slot = _slot(buffer, result) if shape else _tuple(Slot, (buffer, 0, shape, (), result.dtype, False, False))
        self._slots[id(result)] = slot
        self._held.append(result)
        if result.requires_grad:  # Autograd may have saved a view of it.
            self.share(result)
        self._append(_tuple(Step, (op, name, described, _NO_KEYWORDS, [slot])), True)

    def stacked(self, tensors: Any, result: Tensor) -> None:
        """The same for ``stack``, with which a loop gathers its scalars."""
        described = self.describe(tensors)
        if any(type(each) is Slot for each in described):
            self._append(Step(torch.ops.aten.stack.default, "stack", [described], {}, [self._new_slot(result)]), True)
        else:
            self._made.add(memory_of(result))

    def share(self, tensor: Tensor) -> None:
        """Call this before a tensor gets a view or is written into, so that its memory is known."""
        if (slot := self._slots.get(id(tensor))) is not None and (memory := memory_of(tensor)) not in self._buffers:
            self._buffers[memory] = slot.buffer
            self._made.add(memory)

    def obstruct(self, reason: str) -> None:
        self.tape.obstacle = self.tape.obstacle or reason

    def varies(self, value: Any) -> bool:
        if type(value) is float or type(value) is int:
            return False
        if isinstance(value, Tensor):
            return id(value) in self._slots or memory_of(value) in self._buffers
        return isinstance(value, list | tuple) and any(map(self.varies, value))

    def describe(self, value: Any) -> Any:
        if type(value) is float or type(value) is int:
            return value
        if isinstance(value, Tensor):
            if (slot := self._slots.get(id(value))) is not None:
                return slot
            if (buffer := self._buffers.get(memory_of(value))) is None:
                return self._constant(value)
            self._held.append(value)
            return self._slots.setdefault(id(value), _slot(buffer, value))
        return [self.describe(each) for each in value] if isinstance(value, list | tuple) else value

    def _any_varies(self, args: Any, kwargs: dict[str, Any]) -> bool:
        return any(map(self.varies, args)) or any(map(self.varies, kwargs.values()))

    def _describe_each(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        return {key: self.describe(value) for key, value in kwargs.items()} if kwargs else kwargs

    def _append(self, step: Step, is_quick: bool) -> None:
        tape = self.tape
        if len(tape.steps) % STEPS_BETWEEN_CHECKS == 0:
            check_time()
        if len(tape.steps) == _MOST_STEPS:
            return self.obstruct(f"a call has more than {_MOST_STEPS:,} operations")
        # Finding the line costs as much as a pointwise operation, so those get the line of their first use.
        if not is_quick:
            tape.places[len(tape.steps)] = users_line()
        elif step.name not in tape.places:
            tape.places[step.name] = users_line()
        if not torch.is_grad_enabled():
            tape.is_plain = False
        tape.steps.append(step)

    def _new_slot(self, tensor: Tensor) -> Slot:
        memory = memory_of(tensor)
        self._made.add(memory)
        self._held.append(tensor)
        slot = self._slots[id(tensor)] = _slot(self._buffers.setdefault(memory, next(self._numbers)), tensor)
        return slot

    def _follow_view(self, op: Any, base: Tensor, result: Any) -> None:
        """The views of a tensor subclass need not share its memory."""
        buffer = self._buffers.get(memory_of(base))
        if buffer is not None and op is torch.ops.aten.view.dtype:
            self.obstruct(f"the bits of a tensor are read as another dtype{users_line()}")
        for view in result if isinstance(result, list | tuple) else (result,):
            if buffer is not None:
                self._held.append(view)
                self._buffers[memory_of(view)] = buffer
            if memory_of(base) in self._made:
                self._made.add(memory_of(view))

    def _write(self, op: Any, plan: _Plan, args: Any, kwargs: dict[str, Any]) -> Any:
        target = args[0] if plan.kind is _Kind.IN_PLACE else kwargs.get("out")
        others = {key: value for key, value in kwargs.items() if key != "out"}
        if not isinstance(target, Tensor) or target.layout is not torch.strided:
            self.obstruct(f"{plan.name} changes tensors in a way that is not followed{users_line()}")
            return op._op(*args, **kwargs)
        self.share(target)
        memory = memory_of(target)
        if memory not in self._made:
            self.obstruct(f"it has side effects: it writes into a tensor that it did not make{users_line()}")
        copies = self._copies.pop(memory, [])
        if any(memory_of(constant.value) == memory for _, _, constant in copies):
            self.obstruct(f"a large constant is changed after its use{users_line()}")
        if not self._any_varies(args, kwargs):
            return op._op(*args, **kwargs)
        if plan.kind is _Kind.IN_PLACE or target.numel():
            self._adopt(target)
        step = Step(plan.functional, plan.name, self.describe(args), self._describe_each(others), [])
        result = op._op(*args, **kwargs)
        step.outputs.append(self._new_slot(target))
        self._append(step, plan.is_pointwise)
        return result

    def _adopt(self, tensor: Tensor) -> None:
        """Make a buffer of a constant's memory, which is about to be written into."""
        if memory_of(tensor) not in self._buffers:
            whole = tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)
            start = Constant(whole.clone())
            self._held.append(tensor)
            slot = _slot(self._buffers.setdefault(memory_of(tensor), next(self._numbers)), whole)
            self._append(Step(torch.ops.aten.clone.default, "clone", [start], {}, [slot]), False)

    def _constant(self, tensor: Tensor) -> Constant:
        if tensor.layout is torch.strided and tensor.numel() <= _FEW_ENTRIES:
            return Constant(tensor.detach().clone())
        is_dense = tensor.layout is torch.strided
        view, copies = _slot(0, tensor), self._copies.setdefault(memory_of(tensor), [])
        for earlier, _, constant in copies:
            if earlier == view:
                return constant
        value = tensor.detach() if is_dense else tensor.detach().to_sparse_coo().coalesce()
        self.tape.constant_entries += tensor.numel() if is_dense else value.values().numel()
        if self.tape.owns_constants:
            value = value.clone()
        copies.append((view, tensor, Constant(value)))
        return copies[-1][2]


def _slot(buffer: int, tensor: Tensor) -> Slot:
    if tensor.layout is not torch.strided:
        return Slot(buffer, 0, tensor.shape, None, tensor.dtype)
    offset = tensor.storage_offset()
    return _tuple(
        Slot, (buffer, offset, tensor.shape, tensor.stride(), tensor.dtype, tensor.is_conj(), tensor.is_neg())
    )
