"""A second device for a machine without one. Its tensors live on the CPU, but follow the placement rules of CUDA.

It tests where tensors are and when the host waits, and says nothing about CUDA's arithmetic. Registering a device
cannot be undone, so this is imported only in a process of its own.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("standin", 0)
WAITS, CALLS = Counter(), Counter()
"""By the name of the operation: how often the host would have waited for the device, and how often each one ran."""

READS = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "_linalg_check_errors"}
WAITING_KERNELS = {"_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_ldl_solve"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def on_host(value):
    return value.held if isinstance(value, Placed) else value


def mapped(function, value):
    """Arguments and results nest only in lists and tuples, and torch's general tree_map takes most of the time."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)([mapped(function, each) for each in value])
    return function(value)


def check_placement(name, args, kwargs):
    """Only scalars, indices and the source of a copy may come from the CPU."""
    if name in INDEXING:
        assert isinstance(args[0], Placed), f"{name} takes a CPU tensor by indices on the device"
        WAITS["mask"] += any(index is not None and index.dtype == torch.bool for index in args[1])
        args = args[2:3]

    def check(value):
        if isinstance(value, torch.Tensor) and not isinstance(value, Placed):
            assert value.ndim == 0 or value._is_zerotensor(), f"{name} mixes the device with the CPU"

    if name != "copy_":
        mapped(check, [*args, *kwargs.values()])


class Placed(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        placed = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        placed.held = held
        return placed

    def __repr__(self):
        return f"Placed({self.held})"

    def __format__(self, style):
        return format(self.held, style)

    def tolist(self):
        WAITS["tolist"] += 1
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        name, kwargs = operation.overloadpacket.__name__, dict(kwargs or {})
        check_placement(name, args, kwargs)
        target = kwargs.pop("device", None)
        leaves = target is not None and torch.device(target).type != DEVICE.type
        crosses = name == "copy_" and isinstance(args[0], Placed) != isinstance(args[1], Placed)
        CALLS[name] += 1
        WAITS[name] += name in READS | WAITING_KERNELS or leaves or crosses
        result = operation(*mapped(on_host, args), **{key: mapped(on_host, value) for key, value in kwargs.items()})
        if name == "linalg_cholesky_ex":  # CUDA takes a NaN for a positive pivot.
            result[1].masked_fill_(on_host(args[0]).isnan().any(-1).any(-1), 0)
        if leaves or result is None:
            return result
        if name.endswith("_") and not name.endswith("__") and torch.Tag.inplace_view not in operation.tags:
            return args[0]
        result = mapped(lambda value: Placed(value) if isinstance(value, torch.Tensor) else value, result)
        return return_and_correct_aliasing(operation, args, kwargs, result) if operation._schema.is_mutable else result


def made_on_the_device(operation):
    return lambda *args, **kwargs: Placed(operation(*args, **kwargs | {"device": "cpu", "pin_memory": None}))


def upload(source, target, non_blocking=False):
    WAITS["upload"] += 1
    target.held.copy_(on_host(source))
    return target


LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl("_copy_from", upload, "PrivateUse1")
for maker in ("empty", "empty_strided", "arange", "eye", "linspace", "tril_indices"):
    packet = getattr(torch.ops.aten, maker)
    for overload in (getattr(packet, name) for name in packet.overloads()):
        if any(argument.name == "device" for argument in overload._schema.arguments) and "names" not in str(overload):
            LIBRARY.impl(overload, made_on_the_device(overload), "PrivateUse1")
