"""The memory that a solve may count on, and the error for a problem that needs more."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

HELD_VECTORS = 50
"""The leanest method holds about so many vectors as long as x and the constraints together."""
_LITTLE = 10**8
"""The bytes up to which a solve needs no look at the memory."""
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


class TooLargeError(ValueError):
    """A problem would not fit in memory, or one factorisation would take too long."""


def available_memory(device: torch.device | None = None) -> float:
    """In bytes: the device's, or the least of the machine's, the container's, and what the process may still map."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return min(_machine_memory(), _address_space_left())


def require_memory(needed: float, what: str, advice: str, device: torch.device | None = None) -> None:
    if needed > (available := available_memory(device)):
        raise TooLargeError(
            f"{what} would need about {needed / 2**30:,.1f} GB of memory, and {available / 2**30:,.1f} GB are "
            f"available. {advice}"
        )


def require_vectors(needed: float, count: int, what: str, device: torch.device | None) -> None:
    if needed > _LITTLE:
        require_memory(needed, f"A solve with {count:,} {what}", "Use float32, or split the problem.", device)


@cache
def _machine_memory() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # It is missing, or says "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    """Those of this process's control group and of the groups above it, in both versions of Linux's interface."""
    files = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            if controllers in ("", "memory"):
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                files += [_CONTROL_GROUPS / controllers / each / file for each in (group, *group.parents)]
    return files


def _address_space_left() -> float:
    """Under ``ulimit -v`` or ``ulimit -d``."""
    left = math.inf
    if sys.platform == "linux":
        import resource

        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                pages = int(Path("/proc/self/statm").read_text().split()[column])
                left = min(left, limit - pages * resource.getpagesize())
    return left
