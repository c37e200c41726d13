"""Many small fits and one large sparse one, beside SciPy's least_squares, and with ten times the work.

    python experiments/fits.py

Each row runs in a process of its own, on one thread. Its time is the least of three calls after a first, small one.
"""

import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from torch import Tensor

import torchcon
from torchcon.lab.tables import markdown

PEER_ROWS = 500
"""SciPy's loop runs on so many rows, and its time is scaled up."""


class Work(NamedTuple):
    residual: Callable[..., Tensor]
    start: Tensor
    arguments: dict[str, Any]
    peer: Callable[[], float]
    """It returns the seconds that SciPy needs for all of it."""


def seconds(call: Callable[[], Any]) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def relaxations(size: int, dtype: torch.dtype = torch.float64) -> Work:
    """Each row fits a fast and a slow decay to 16 noisy samples, within bounds."""
    random, times = np.random.default_rng(0), np.geomspace(5, 900, 16)

    def signal(p: Any, times: Any, exp: Any) -> Any:
        return p[0] * (p[1] * exp(-p[2] * times) + (1 - p[1]) * exp(-p[3] * times))

    truth = random.uniform([500, 0.1, 0.01, 5e-4], [1500, 0.4, 0.06, 2e-3], (size, 4))
    data = signal(truth.T[..., None], times, np.exp) + random.normal(0, 15, (size, 16))
    lower, upper, start = [0, 0, 0.005, 1e-4], [5000, 0.7, 0.2, 0.004], [1000, 0.2, 0.03, 1e-3]

    def loop() -> None:
        for row in data[:PEER_ROWS]:
            scipy.optimize.least_squares(
                lambda p, y: signal(p, times, np.exp) - y, start, bounds=(lower, upper), args=[row]
            )

    own, arguments = torch.tensor(times, dtype=dtype), {"params": torch.tensor(data, dtype=dtype), "batched": True}
    return Work(
        lambda p, y: signal(p, own, torch.exp) - y,
        torch.tensor(start, dtype=dtype).repeat(size, 1),
        arguments | {"lower": lower, "upper": upper},
        lambda: seconds(loop) * size / PEER_ROWS,
    )


def cameras(size: int, count: int = 20, views: int = 6) -> Work:
    """Bundle adjustment: each of ``size`` points is seen by some cameras, whose turns are Gibbs vectors."""
    random = np.random.default_rng(0)
    camera = np.concatenate([random.permutation(count)[:views] for _ in range(size)])
    turn, shift, point = camera, count + camera, 2 * count + np.arange(size).repeat(views)

    def pixels(x: Any, cross: Any) -> Any:
        g, v = x[turn], x[point]
        seen = v + 2 * cross(g, v + cross(g, v)) / (1 + (g * g).sum(1)[:, None]) + x[shift]
        return 800 * seen[:, :2] / seen[:, 2:]

    parts = (
        random.normal(0, 0.15, (count, 3)),
        random.normal([0, 0, 10], 1, (count, 3)),
        random.uniform(-2, 2, (size, 3)),
    )
    truth = np.concatenate(parts)
    data = pixels(truth, np.cross) + random.normal(size=(len(camera), 2))
    start = truth + random.normal(size=truth.shape) * np.where(np.arange(len(truth)) < count, 0.015, 0.2)[:, None]
    blocks = np.arange(len(camera)).repeat(3), np.stack([turn, shift, point], 1).ravel()
    pattern = scipy.sparse.kron(scipy.sparse.coo_array((np.ones(len(blocks[0])), blocks)), np.ones((2, 3)))

    def flat(x: np.ndarray) -> np.ndarray:
        return (pixels(x.reshape(-1, 3), np.cross) - data).ravel()

    return Work(
        lambda x: pixels(x, torch.linalg.cross) - torch.from_numpy(data),
        torch.from_numpy(start),
        {},
        lambda: seconds(lambda: scipy.optimize.least_squares(flat, start.ravel(), jac_sparsity=pattern, x_scale="jac")),
    )


WORKS: dict[str, tuple[Callable[..., Work], tuple[Any, ...]]] = {
    "10,000 fits of 4 parameters": (relaxations, (10_000,)),
    "the same in float32": (relaxations, (10_000, torch.float32)),
    "100,000 such fits": (relaxations, (100_000,)),
    "bundle adjustment, 1,000 points": (cameras, (1000,)),
    "bundle adjustment, 10,000 points": (cameras, (10_000,)),
}


def measured(title: str) -> dict[str, Any]:
    torch.set_num_threads(1)
    make, (size, *others) = WORKS[title]
    small, work, fits = make(200, *others), make(size, *others), []
    torchcon.least_squares(small.residual, small.start, **small.arguments)
    before, arguments = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, dict(work.arguments)
    bounds = {key: arguments.pop(key, None) for key in ("lower", "upper")}

    def solve() -> None:
        problem = torchcon.Problem(lambda *x: work.residual(*x).square().sum(), **bounds)
        fits.append(torchcon.solve(problem, work.start, **arguments).success)

    def fit() -> None:
        fits.append(torchcon.least_squares(work.residual, work.start, **work.arguments).success)

    plain, with_errors = (min(seconds(call) for _ in range(3)) for call in (solve, fit))
    memory, peer = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before, work.peer()
    return {
        "work": title,
        "converged": f"{float(torch.as_tensor(fits[-1]).double().mean()):.2%}",
        "solve (s)": f"{plain:.2f}",
        "least_squares (s)": f"{with_errors:.2f}",
        "added memory (MB)": memory >> 10,
        "SciPy (s)": f"{peer:.3g}",
        "SciPy / solve": f"{peer / plain:.3g}",
    }


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print(markdown(pool.map(measured, WORKS, chunksize=1)))
