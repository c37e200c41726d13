"""Records a tape during one ordinary call of a function."""

import inspect
from collections.abc import Callable
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchcon.derivatives.tape import Constant, Slot, Step, Tape
from torchcon.layout import leaves

_MOST_STEPS = 2_000_000
_COPIED_ENTRIES = 2_000_000
"""The most entries of constants that a tape copies."""
_FEW_ENTRIES = 64
"""A constant of at most this size is copied at each use, and a larger one once."""

_ALIASES = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "_coalesced_"}
_UNINITIALISED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_SHAPE_ONLY = _UNINITIALISED | set(
    """new_zeros new_ones new_full zeros_like ones_like full_like lift_fresh is_same_size is_pinned is_coalesced _nnz sparse_dim
    dense_dim indices _indices crow_indices col_indices _linalg_check_errors""".split()
)
_INTERNAL = (str(Path(torch.__file__).parent), str(Path(__file__).parent))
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


def _memory(tensor: Tensor) -> int:
    """What views of the same memory have in common."""
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


def _users_line() -> str:
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame = frame.f_back
    return "" if frame is None else f" at {Path(frame.f_code.co_filename).name}:{frame.f_lineno}"


class _Recorder(TorchDispatchMode):
    """It never interrupts the function: what it cannot follow becomes the tape's obstacle."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.tape = Tape()
        self._buffers: dict[int, int] = {}
        self._held: list[Tensor] = []
        """Holding a tensor keeps its address from being reused."""
        self._made: set[int] = set()
        """The memory that the function has allocated."""
        self._copies: dict[int, list[tuple[Any, Tensor, Constant]]] = {}
        self._copied = 0
        self.tape.inputs = [self._new_slot(tensor) for tensor in inputs]
        self._made.clear()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes two seconds.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        plan, kwargs = _plan(op), kwargs or {}
        if plan.kind is _Kind.VIEW and args[0].layout is torch.strided:
            result = op._op(*args, **kwargs)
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
            self._made.update(_memory(each) for each in results if isinstance(each, Tensor))
            return result.zero_() if plan.name in _UNINITIALISED and not result.is_meta else result
        if all(isinstance(each, Tensor) for each in results):
            step = Step(op, plan.name, self.describe(args), self._describe_each(kwargs), [])
            step.outputs.extend(map(self._new_slot, results))
            self._append(step, plan)
        else:
            self.obstruct(f"a value is read into Python{_users_line()}, as by an if, .item() or a tensor index")
        return result

    def obstruct(self, reason: str) -> None:
        self.tape.obstacle = self.tape.obstacle or reason

    def varies(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return _memory(value) in self._buffers
        return isinstance(value, list | tuple) and any(map(self.varies, value))

    def describe(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            buffer = self._buffers.get(_memory(value))
            return self._constant(value) if buffer is None else _slot(buffer, value)
        return [self.describe(each) for each in value] if isinstance(value, list | tuple) else value

    def _any_varies(self, args: Any, kwargs: dict[str, Any]) -> bool:
        return any(map(self.varies, args)) or any(map(self.varies, kwargs.values()))

    def _describe_each(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        return {key: self.describe(value) for key, value in kwargs.items()} if kwargs else kwargs

    def _append(self, step: Step, plan: _Plan) -> None:
        tape = self.tape
        if len(tape.steps) == _MOST_STEPS:
            return self.obstruct(f"a call has more than {_MOST_STEPS:,} operations")
        # Finding the line costs as much as a pointwise operation, so those get the line of their first use.
        if not plan.is_pointwise:
            tape.places[len(tape.steps)] = _users_line()
        elif step.op not in tape.places:
            tape.places[step.op] = _users_line()
        if not torch.is_grad_enabled():
            tape.is_plain = False
        tape.steps.append(step)

    def _new_slot(self, tensor: Tensor) -> Slot:
        memory = _memory(tensor)
        self._made.add(memory)
        self._held.append(tensor)
        return _slot(self._buffers.setdefault(memory, len(self._buffers)), tensor)

    def _follow_view(self, op: Any, base: Tensor, result: Any) -> None:
        """The views of a tensor subclass need not share its memory."""
        buffer = self._buffers.get(_memory(base))
        if buffer is not None and op is torch.ops.aten.view.dtype:
            self.obstruct(f"the bits of a tensor are read as another dtype{_users_line()}")
        for view in result if isinstance(result, list | tuple) else (result,):
            if buffer is not None:
                self._held.append(view)
                self._buffers[_memory(view)] = buffer
            if _memory(base) in self._made:
                self._made.add(_memory(view))

    def _write(self, op: Any, plan: _Plan, args: Any, kwargs: dict[str, Any]) -> Any:
        target = args[0] if plan.kind is _Kind.IN_PLACE else kwargs.get("out")
        others = {key: value for key, value in kwargs.items() if key != "out"}
        if not isinstance(target, Tensor) or target.layout is not torch.strided:
            self.obstruct(f"{plan.name} changes tensors in a way that is not followed{_users_line()}")
            return op._op(*args, **kwargs)
        memory = _memory(target)
        if memory not in self._made:
            self.obstruct(f"it has side effects: it writes into a tensor that it did not make{_users_line()}")
        copies = self._copies.pop(memory, [])
        if any(_memory(constant.value) == memory for _, _, constant in copies):
            self.obstruct(f"a large constant is changed after its use{_users_line()}")
        if not self._any_varies(args, kwargs):
            return op._op(*args, **kwargs)
        if plan.kind is _Kind.IN_PLACE or target.numel():
            self._adopt(target, plan)
        step = Step(plan.functional, plan.name, self.describe(args), self._describe_each(others), [])
        result = op._op(*args, **kwargs)
        step.outputs.append(self._new_slot(target))
        self._append(step, plan)
        return result

    def _adopt(self, tensor: Tensor, plan: _Plan) -> None:
        """Make a buffer of a constant's memory, which is about to be written into."""
        if _memory(tensor) not in self._buffers:
            whole = tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)
            start = Constant(whole.clone())
            self._held.append(tensor)
            slot = _slot(self._buffers.setdefault(_memory(tensor), len(self._buffers)), whole)
            self._append(Step(torch.ops.aten.clone.default, "clone", [start], {}, [slot]), plan)

    def _constant(self, tensor: Tensor) -> Constant:
        if tensor.layout is torch.strided and tensor.numel() <= _FEW_ENTRIES:
            return Constant(tensor.detach().clone())
        is_dense = tensor.layout is torch.strided
        view, copies = _slot(0, tensor), self._copies.setdefault(_memory(tensor), [])
        for earlier, _, constant in copies:
            if earlier == view:
                return constant
        value = tensor.detach() if is_dense else tensor.detach().to_sparse_coo().coalesce()
        self._copied += tensor.numel() if is_dense else value.values().numel()
        if self._copied <= _COPIED_ENTRIES:
            value = value.clone()
        else:
            self.tape.owns_constants = False
        copies.append((view, tensor, Constant(value)))
        return copies[-1][2]


def _slot(buffer: int, tensor: Tensor) -> Slot:
    if tensor.layout is not torch.strided:
        return Slot(buffer, 0, tensor.shape, None, tensor.dtype)
    offset = tensor.storage_offset()
    return Slot(buffer, offset, tensor.shape, tensor.stride(), tensor.dtype, tensor.is_conj(), tensor.is_neg())  # type: ignore[arg-type]


class _Watcher(TorchFunctionMode):
    """Notices the ways out of torch that pass by the dispatcher."""

    _READS = frozenset([Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.__repr__])
    _CONSTRUCTORS = frozenset([torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor])
    _CUTS = frozenset([Tensor.detach, Tensor.detach_, torch.detach, Tensor.data.__get__, torch.tensor])  # type: ignore[attr-defined]
    _WATCHED = _READS | _CONSTRUCTORS | _CUTS

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in self._WATCHED:
            given = [*args, *(kwargs or {}).values()][function is Tensor.new_tensor :]
            for value in filter(self._recorder.varies, given):
                if function in self._READS or not isinstance(value, Tensor):
                    self._recorder.obstruct(f"values are read into Python by {function.__name__}{_users_line()}")
                elif function in self._CUTS or function is Tensor.new_tensor:
                    self._recorder.tape.is_plain = False
        return function(*args, **kwargs) if kwargs else function(*args)


def record(call: Callable[[], Any], inputs: list[Tensor]) -> tuple[Tape, Any]:
    """The tape of ``call()`` as a function of the ``inputs``, which share no memory; and what the call returned."""
    recorder = _Recorder(inputs)
    with torch.enable_grad(), _Watcher(recorder), recorder:
        returned = call()
    recorder.tape.outputs = [recorder.describe(leaf) for _, leaf in leaves(returned)]
    return recorder.tape, returned
