"""Records a tape during one ordinary call of a function.

Calls are watched at two levels. The dispatcher sees every operation, but costs several times as much as a small one.
So the commonest are recorded at the level of Python, which also sees the ways out of torch.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchcon.batch.layout import leaves
from torchcon.core.clock import OutOfTime
from torchcon.core.host import collection_paused
from torchcon.trace.recorder import Recorder, users_line
from torchcon.trace.tape import Tape

OUT_OF_TIME = "the time limit was reached during the analysis"

_aten = torch.ops.aten
_BINARY = {name: getattr(_aten, name).Tensor for name in ("add", "sub", "mul", "div")} | {
    "pow": _aten.pow.Tensor_Tensor
}
_UNARY = {name: getattr(_aten, name).default for name in "neg sin cos tan tanh exp log sqrt square abs clone".split()}
_DIRECT = {
    getattr(owner, name): (op, name, 2 if name in _BINARY else 1, False)
    for owner in (torch, Tensor)
    for name, op in (_BINARY | _UNARY).items()
}
"""For each function that is recorded directly: its operation, name and arity, and whether its operands are swapped."""
_DIRECT[Tensor.__pow__] = _BINARY["pow"], "pow", 2, False
_DIRECT[Tensor.__rsub__] = _BINARY["sub"], "sub", 2, True
_DIRECT[Tensor.__rdiv__] = _BINARY["div"], "div", 2, True
_OPERANDS = frozenset([Tensor, torch.nn.Parameter, float, int])

_READS = frozenset([Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.__repr__])
_CONSTRUCTORS = frozenset([torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor])
_DATA: Any = Tensor.data
CUTS = frozenset([Tensor.detach, Tensor.detach_, torch.detach, _DATA.__get__, torch.tensor, Tensor.new_tensor])
_AS_NUMBERS = _READS | _CONSTRUCTORS | {Tensor.item, Tensor.__float__}
_WATCHED = _AS_NUMBERS | CUTS | {_DATA.__set__}

_Undispatched = torch._C._DisableTorchDispatch
_count_modes, _innermost_transform = torch._C._len_torch_dispatch_stack, torch._C._functorch.peek_interpreter_stack


class _Watcher(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder, self._depth = recorder, _count_modes() + 1

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        direct = _DIRECT.get(function)
        if direct is not None:
            op, name, arity, swapped = direct
            is_usual = len(args) == arity and type(args[0]) in _OPERANDS and type(args[-1]) in _OPERANDS
            if is_usual and self._may_bypass(kwargs):
                with _Undispatched():
                    result = function(*args)
                    self._recorder.pointwise(op, name, args[::-1] if swapped else args, result)
                return result
        elif function is torch.stack:
            if len(args) == 1 and self._may_bypass(kwargs) and all(type(each) is Tensor for each in args[0]):
                with _Undispatched():
                    result = function(*args)
                    self._recorder.stacked(args[0], result)
                return result
        elif function in _WATCHED:
            self._inspect(function, [*args, *(kwargs or {}).values()])
        elif _is_plain_view(function, args) and self._may_bypass(kwargs):
            self._recorder.share(args[0])
            with _Undispatched():
                return function(*args)
        return function(*args, **kwargs) if kwargs else function(*args)

    def _may_bypass(self, kwargs: Any) -> bool:
        """Inside ``vmap`` or a mode of the user's own, only the dispatcher sees what is really computed."""
        return not kwargs and _count_modes() == self._depth and _innermost_transform() is None

    def _inspect(self, function: Any, arguments: list[Any]) -> None:
        given = arguments[1:] if function is Tensor.new_tensor else arguments
        if function in _AS_NUMBERS and any(map(_wants_gradient, given)):
            self._recorder.tape.reads_trainable_number = True
        if function is Tensor.item or function is Tensor.__float__:  # The dispatcher sees these too.
            return
        for value in filter(self._recorder.varies, given):
            if function in CUTS and isinstance(value, Tensor):
                self._recorder.tape.is_plain = False
            elif not (function in _CONSTRUCTORS and isinstance(value, Tensor)):
                self._recorder.obstruct(f"values pass through Python by {function.__name__}{users_line()}")


def _wants_gradient(value: Any) -> bool:
    return any(map(_wants_gradient, value)) if type(value) in (list, tuple) else getattr(value, "requires_grad", False)


def _is_plain_view(function: Any, args: Any) -> bool:
    if function is Tensor.__getitem__:
        indices = args[1] if type(args[1]) is tuple else (args[1],)
        if not all(type(index) is int for index in indices):
            return False
    elif function is not Tensor.unbind and function is not torch.unbind:
        return False
    return type(args[0]) is Tensor and args[0].layout is torch.strided


def record(call: Callable[[], Any], inputs: list[Tensor]) -> tuple[Tape, Any]:
    """The tape of ``call()`` as a function of the ``inputs``, which share no memory; and what the call returned."""
    recorder = Recorder(inputs)
    with torch.enable_grad(), collection_paused():
        try:
            with _Watcher(recorder), recorder:
                returned = call()
            recorder.tape.outputs = [recorder.describe(leaf) for _, leaf in leaves(returned)]
            return recorder.tape, returned
        except OutOfTime:
            recorder.obstruct(OUT_OF_TIME)
        except Exception as error:  # The plain call raises again if the fault is not the recording's.
            recorder.obstruct(f"recording it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}")
        return recorder.tape, call()
