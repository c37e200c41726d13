"""The time limit of a solve, which long computations can be interrupted by.

A method looks at ``Clock.expired`` between its iterations. One iteration may itself be long, so loops over passes,
rows and trials call ``check_time``, which raises once the limit is well past. It does so only inside ``interrupting``,
whose caller knows what to fall back on.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_ALLOWED_SHARE, _ALLOWED_SECONDS = 0.1, 1.0
"""A limit may be overrun by this share of itself, or by so many seconds if that is more."""
_FIRST_INTERRUPTION, _NEXT_INTERRUPTION = 0.3, 0.15
"""The parts of that allowance after which work is interrupted, and after which whatever tidies up is."""
_LAST_INTERRUPTION = 0.6
"""The part of it after which the last improvement of an answer is interrupted."""
_POLL_SECONDS = 0.05

_current: ContextVar["Clock | None"] = ContextVar("clock", default=None)


class OutOfTime(BaseException):
    """It is no ``Exception``, so that it passes through code that tries something and catches any failure."""


class Clock:
    def __init__(self, time_limit: float | None = None) -> None:
        self._started = time.perf_counter()
        self._limit = math.inf if time_limit is None else time_limit
        self._allowance = max(_ALLOWED_SHARE * self._limit, _ALLOWED_SECONDS)
        self._grace = _FIRST_INTERRUPTION * self._allowance

    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def remaining(self) -> float | None:
        """The seconds that are left, as the ``time_limit`` of a further solve, which must be positive."""
        return None if self._limit == math.inf else max(self._limit - self.elapsed(), math.ulp(0))

    def share_spent(self) -> float:
        """The part of the limit that has passed, which is zero if there is none."""
        return self.elapsed() / self._limit

    def expired(self) -> bool:
        return self.elapsed() >= self._limit

    def is_overdue(self) -> bool:
        """Whether the limit is so long past that no new work should begin."""
        return self.elapsed() > self._limit + _FIRST_INTERRUPTION * self._allowance

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Within this, ``check_time`` may raise ``OutOfTime``."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def finishing(self) -> AbstractContextManager[None]:
        """``interrupting``, for a last improvement of an answer, which may use more of the allowance."""
        if self.expired():
            self._grace = max(self._grace, _LAST_INTERRUPTION * self._allowance)
        return self.interrupting()


def running_clock() -> Clock | None:
    """That of the solve which is at work, if it may be interrupted."""
    return _current.get()


def check_time() -> None:
    if (clock := _current.get()) is not None and clock.elapsed() > clock._limit + clock._grace:
        clock._grace = clock.elapsed() - clock._limit + _NEXT_INTERRUPTION * clock._allowance
        raise OutOfTime


def interruptibly(work: Callable[[], T], is_long: bool = True) -> T:
    """For a call into compiled code, which notices neither the time limit nor Ctrl-C. It must release the GIL.

    A long one runs on a thread of its own. If the wait for it is interrupted, it runs to its end unobserved, so nothing
    that it writes into may be used again.
    """
    if not is_long:
        return work()
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()  # A daemon that returned while Python exits would abort the process.
    while not wait([future], _POLL_SECONDS).done:
        check_time()
    return future.result()


@contextmanager
def off_the_clock() -> Iterator[None]:
    """For work that happens once for an installation or a process, and so does not count against the limit."""
    started = time.perf_counter()
    try:
        yield
    finally:
        if (clock := _current.get()) is not None:
            clock._limit += time.perf_counter() - started


def tidy_up(work: Callable[[], T]) -> T:
    """Do a short piece of work without which much more would be lost. If it is interrupted, it gets a second try."""
    try:
        return work()
    except OutOfTime:
        return work()
