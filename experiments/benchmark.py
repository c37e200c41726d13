"""What the benchmarks on published sets share: a log of runs that survives being stopped, and the reports."""

import json
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

import torchcon
from torchcon.lab.plots import performance_profile
from torchcon.solve import make_solver

Run = dict[str, Any]
Task = tuple[str, str]
"""A method and a problem."""


def solver(label: str, seconds: float) -> torchcon.Solver:
    """From NAME or NAME:option=value."""
    name, *options = label.split(":")
    return make_solver(name, time_limit=seconds, **OmegaConf.from_dotlist(options))


def finished(log: Path) -> dict[Task, Run]:
    """The log's whole lines; a run that was killed may have left a part of one."""
    lines = log.read_text().splitlines() if log.exists() else []
    return {(run["method"], run["problem"]): run for run in (json.loads(line) for line in lines if line.endswith("}"))}


def completed(run_all: Callable[[list[Task]], Iterable[Run]], tasks: Iterable[Task], log: Path) -> dict[Task, Run]:
    """All the runs in the log, once those ``tasks`` that it lacked have been added."""
    log.parent.mkdir(parents=True, exist_ok=True)
    done = finished(log)
    left = [task for task in tasks if task not in done]
    with log.open("a") as file:
        for count, run in enumerate(run_all(left), 1):
            print(f"\n{json.dumps(run)}", end="", file=file, flush=True)
            outcome = "solved" if run["solved"] else "UNSOLVED"
            print(f"{count}/{len(left)} {run['method']} {run['problem']}: {outcome}, {run['status']}", flush=True)
    return finished(log)


def in_own_processes(
    attempt: Callable[[Task], Run], tasks: list[Task], jobs: int, seconds: float, lost: Run
) -> Iterator[Run]:
    """A process that dies, or is ended after so many ``seconds``, gives a run with the figures in ``lost``."""
    waiting, running = tasks[::-1], {}
    while waiting or running:
        while waiting and len(running) < jobs:
            task, (receiver, sender) = waiting.pop(), multiprocessing.Pipe(duplex=False)
            process = multiprocessing.Process(target=_send, args=(attempt, task, sender), daemon=True)
            process.start()
            sender.close()
            running[receiver] = task, process, time.monotonic() + seconds
        ready = wait(list(running), timeout=1)
        for receiver, ((method, problem), process, deadline) in list(running.items()):
            if receiver in ready or time.monotonic() > deadline:
                run = {
                    "method": method,
                    "problem": problem,
                    "solved": False,
                    "claimed": False,
                    "status": "ended",
                } | lost
                with suppress(EOFError):
                    run = receiver.recv() if receiver in ready else run
                process.kill()
                process.join()
                del running[receiver]
                yield run


def _send(attempt: Callable[[Task], Run], task: Task, sender: Any) -> None:
    sender.send(attempt(task))


def counts(method: str, runs: list[Run]) -> dict[str, Any]:
    return {
        "method": f"`{method}`",
        "solved": sum(run["solved"] for run in runs),
        "reported success": sum(run["claimed"] for run in runs),
        "false successes": sum(run["claimed"] and not run["solved"] for run in runs),
    }


def unsolved(runs: dict[str, list[Run]]) -> str:
    names = {method: ", ".join(run["problem"] for run in own if not run["solved"]) for method, own in runs.items()}
    return "Unsolved:\n\n" + "".join(f"- `{method}`: {own or 'none'}\n" for method, own in names.items())


def profile(axis: Any, runs: dict[str, list[Run]], cost: str, measure: str) -> None:
    costs = {method: [run[cost] if run["solved"] else np.inf for run in own] for method, own in runs.items()}
    performance_profile(axis, costs, measure)
