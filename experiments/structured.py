"""Problems whose structure the plan must read from the tape, beside the solver that one would otherwise use.

    python experiments/structured.py [NAME ...]

Each row runs in a process of its own, on one thread. Our time is that of a whole second call on a new problem, and so
includes the analysis. CVXPY's includes its compilation.
"""

import argparse
import multiprocessing
import resource
import time
from typing import Any

import torch
from structured_problems import WORKS, Work

import torchcon
from torchcon.lab.tables import markdown

TIME_LIMIT, LONG_CALL = 120, 10
"""A first call that takes longer than the second number of seconds is not repeated."""


def built(index: int) -> Work:
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    make, sizes = WORKS[index]
    return make(*sizes)


def measured(index: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    torchcon.solve(torchcon.Problem(lambda x: x.diff().exp().sum(), lower=0, upper=1), torch.zeros(500))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for _ in range(2):
        work = built(index)
        started = time.process_time()
        result = torchcon.solve(work.problem, work.start, time_limit=TIME_LIMIT)
        if (ours := time.process_time() - started) > LONG_CALL:
            break
    memory, (make, sizes) = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before, WORKS[index]
    started = time.process_time()
    theirs = work.peer()
    return {
        "work": make.__name__ + "".join(f", {size:,}" for size in sizes),
        "status": result.status.name,
        "objective": f"{float(result.objective):.8g}",
        "time (s)": f"{ours:.2f}",
        "added memory (MB)": memory >> 10,
        "peer": work.peer_name,
        "its objective": f"{theirs:.8g}",
        "its time (s)": f"{time.process_time() - started:.2f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the problems to run; all if there are none")
    names = parser.parse_args().names
    if unknown := set(names) - {make.__name__ for make, _ in WORKS}:
        parser.error(f"there is no problem named {', '.join(sorted(unknown))}")
    chosen = [index for index, (make, _) in enumerate(WORKS) if make.__name__ in names or not names]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print(markdown(pool.map(measured, chosen, chunksize=1)))
