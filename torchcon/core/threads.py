"""Runs a function on several threads at once, and keeps torch's own threads from hanging a forked child."""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import torch

_SOFT_PAUSE = 1


def together(work: Callable[[], None], threads: int, stop: Callable[[], None]) -> None:
    """Call ``work`` on so many threads, this one included. ``stop`` tells the others to end after an exception."""
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        try:
            work()
        except BaseException:
            stop()
            raise
    for each in others:
        each.result()


def _release_threads() -> None:
    """OpenMP's threads do not survive a fork, and the child would wait for them for ever. Both sides make new ones."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(torch._C.__file__).omp_pause_resource_all(_SOFT_PAUSE)


if sys.platform == "linux":
    os.register_at_fork(before=_release_threads)
