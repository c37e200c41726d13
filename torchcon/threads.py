"""Runs a function on several threads at once: on torch's own, where they can be reached.

After a parallel tensor operation, torch's threads spin for some milliseconds. Other threads would have to compete with
them for the cores, and that is as long as a batch of small problems takes.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_SOFT_PAUSE = 1


def together(work: Callable[[], None], threads: int, stop: Callable[[], None]) -> None:
    """Call ``work`` on up to so many threads, this one included. At an exception, ``stop`` tells the others to end."""
    errors: list[BaseException] = []

    def guarded(_: object = None) -> None:
        try:
            work()
        except BaseException as error:  # Nothing can be raised through OpenMP, not even Ctrl-C.
            errors.append(error)
            stop()

    if (region := _parallel_region()) is not None:
        region(_Task(guarded), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(guarded)
            guarded()
    if errors:
        raise errors[0]


def _release_threads() -> None:
    """OpenMP's threads do not survive a fork, and the child would wait for them for ever. Both sides make new ones."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(torch._C.__file__).omp_pause_resource_all(_SOFT_PAUSE)


if sys.platform == "linux":
    os.register_at_fork(before=_release_threads)


@cache
def _parallel_region() -> Any:
    """The entry to a parallel region in the OpenMP library that torch has loaded, or None."""
    try:
        region = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    region.argtypes, region.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return region
