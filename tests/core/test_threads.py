"""Work on several threads."""

import threading

import pytest

from torchcon.core import threads


def test_the_threads_run_at_the_same_time():
    meeting, seen = threading.Barrier(3, timeout=30), set()
    threads.together(lambda: seen.add((meeting.wait(), threading.get_ident())), 3, meeting.abort)
    assert len({ident for _, ident in seen} | {threading.get_ident()}) == len(seen) == 3


def test_an_interruption_stops_the_others_and_is_raised():
    stopped, waits = threading.Event(), []

    def work():
        if threading.get_ident() == caller:
            raise KeyboardInterrupt
        waits.append(stopped.wait(30))

    caller = threading.get_ident()
    with pytest.raises(KeyboardInterrupt):
        threads.together(work, 2, stopped.set)
    assert waits == [True]
