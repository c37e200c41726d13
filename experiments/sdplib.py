"""The semidefinite programs in a folder of SDPA's sparse files, such as SDPLIB's, beside Clarabel and SCS.

    python experiments/sdplib.py FOLDER

Each minimises c . x with sum x_i F_i - F_0 positive semidefinite, from x = 0, on one thread. The peers run through
CVXPY, whose compilation their times include.
"""

import argparse
import re
import time
import warnings
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch

import torchcon
from torchcon.lab.tables import markdown

TIME_LIMIT = 20
PEERS = {"Clarabel": {"time_limit": TIME_LIMIT}, "SCS": {"time_limit_secs": TIME_LIMIT, "eps": 1e-6}}


def read(path: Path) -> tuple[np.ndarray, list[tuple[int, Any]]]:
    """c, and each block's order and matrix, whose column i is F_i. A negative order stands for a diagonal."""
    lines = (re.sub(r"[,(){}]", " ", line).split() for line in path.read_text().splitlines())
    rows = [row for row in lines if row and row[0][0] not in '"*']
    orders, c, entries = map(int, rows[2][: int(rows[1][0])]), np.array(rows[3], float), np.array(rows[4:], float)
    blocks = []
    for number, order in enumerate(orders, 1):
        own = entries[entries[:, 1] == number]
        own = np.concatenate([own, own[own[:, 2] != own[:, 3]][:, [0, 1, 3, 2, 4]]])
        places = own[:, 2] - 1 if order < 0 else (own[:, 2] - 1) * order + own[:, 3] - 1
        shape = -order if order < 0 else order**2, len(c) + 1
        blocks.append((order, scipy.sparse.csc_array((own[:, 4], (places.astype(int), own[:, 0].astype(int))), shape)))
    return c, blocks


def ours(c: np.ndarray, blocks: list[tuple[int, Any]]) -> torchcon.Result:
    maps = [(order, torch.from_numpy(F.toarray())) for order, F in blocks]
    diagonals, full = ([each for each in maps if (each[0] < 0) == is_diagonal] for is_diagonal in (True, False))
    problem = torchcon.Problem(
        lambda x: torch.from_numpy(c) @ x,
        inequality=lambda x: [F[:, 0] - F[:, 1:] @ x for _, F in diagonals],
        semidefinite=lambda x: [(F[:, 1:] @ x - F[:, 0]).view(order, order) for order, F in full],
    )
    return torchcon.solve(problem, torch.zeros(len(c), dtype=torch.float64), time_limit=TIME_LIMIT)


def by_peer(c: np.ndarray, blocks: list[tuple[int, Any]], name: str) -> float:
    x, constraints = cp.Variable(len(c)), []
    for order, F in blocks:
        entries = F[:, 1:] @ x - F[:, [0]].toarray()[:, 0]
        constraints.append(entries >= 0 if order < 0 else cp.reshape(entries, (order, order), "C") >> 0)
    try:
        return float(cp.Problem(cp.Minimize(c @ x), constraints).solve(name.upper(), **PEERS[name]))
    except cp.SolverError:
        return np.nan


def measured(path: Path, peers: list[str]) -> dict[str, str]:
    program = read(path)
    started, result = time.process_time(), ours(*program)
    row = {"problem": path.stem, "status": result.status.name, "objective": f"{float(result.objective):.7g}"}
    row["time (s)"] = f"{time.process_time() - started:.2f}"
    for name in peers:
        started, value = time.process_time(), by_peer(*program, name)
        row[name] = f"{value:.7g} in {time.process_time() - started:.2f} s"
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    if not (paths := sorted(arguments.folder.glob("*.dat-s"))):
        parser.error(f"{arguments.folder} holds no .dat-s file")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="cvxpy")
    ours(*read(paths[0]))  # The first call of a process loads the kernels.
    print(markdown([measured(path, arguments.peers) for path in paths]))
