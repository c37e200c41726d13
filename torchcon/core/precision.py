"""Keeps float32 products and convolutions exact during a solve. TF32's three digits are too few for the KKT check."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

_lock = threading.Lock()
_solves = 0
"""The switches are global, so the last of the concurrent solves puts them back."""
_restorers: list[Callable[[], None]] = []


def _switches() -> list[tuple[Callable[[Any], None], Any, Any]]:
    """Each one's setter, its setting, and its exact setting.

    Torch has an older and a newer set of them. Once a program has used the newer, it refuses to read the older.
    """
    backends: Any = torch.backends
    try:
        products = torch.set_float32_matmul_precision, torch.get_float32_matmul_precision(), "highest"
        convolutions = partial(setattr, backends.cudnn, "allow_tf32"), backends.cudnn.allow_tf32, False
        return [products, convolutions] if torch.cuda.is_initialized() else [products]
    except RuntimeError:
        owners = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul
        return [(partial(setattr, owner, "fp32_precision"), owner.fp32_precision, "ieee") for owner in owners]


@contextmanager
def full_precision() -> Iterator[None]:
    global _solves
    with _lock:
        _solves += 1
        for setter, original, exact in _switches():
            if original != exact:
                _restorers.append(partial(setter, original))
                setter(exact)
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            while _restorers and not _solves:
                _restorers.pop()()
