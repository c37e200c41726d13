"""The process state that a job sets, and puts back."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from omegaconf import DictConfig

from torchcon.core.options import require_count
from torchcon.lab.instance import read_dtype


@contextmanager
def catching_signals(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM ends the solve after its current iteration; a second acts as usual."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def request_stop(*_: object) -> None:
        stop.set()
        restore()

    for number in previous:
        signal.signal(number, request_stop)
    try:
        yield
    finally:
        restore()


@contextmanager
def isolated(config: DictConfig, single: bool) -> Iterator[None]:
    """The job's own seed, threads and default dtype, whichever process runs it and whatever ran before."""
    require_count("seed", config.seed)
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    if config.threads is not None:
        require_count("threads", config.threads, 1)
    torch.set_default_dtype(read_dtype(config))
    torch.set_num_threads(config.threads or (threads if single else 1))
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_num_threads(threads)
