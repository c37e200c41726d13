"""Two problems with integers, beside Bonmin's branch and bound through CasADi.

python experiments/integers.py
"""

import contextlib
import io
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchcon
from torchcon.lab.tables import markdown

CANDIDATES, CHOSEN, PERIODS, SUBSTEPS = 40, 8, 60, 4


def regression() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    features = random.normal(size=(40, CANDIDATES)) + 0.7 * random.normal(size=(40, 1))
    signal = features[:, : CHOSEN + 3] @ random.uniform(0.5, 1, CHOSEN + 3) / 3
    return features, signal + 0.3 * random.normal(size=40)


def best_subset() -> tuple[torchcon.Problem, Any]:
    """The best fit with few of the features, whose weights lie between 0 and 1."""
    features, readings = map(torch.from_numpy, regression())
    problem = torchcon.Problem(
        lambda x: (features @ x["w"] - readings).square().sum(),
        inequality=lambda x: [x["w"] - x["used"], x["used"].sum() - CHOSEN],
        lower=0,
        upper=1,
        integer={"used": True},
    )
    return problem, dict.fromkeys(("w", "used"), torch.zeros(CANDIDATES, dtype=torch.float64))


def after_a_period(prey: Any, predators: Any, on: Any) -> tuple[Any, Any]:
    """Euler steps of the Lotka-Volterra equations, in which fishing takes a share of both."""
    for _ in range(SUBSTEPS):
        changes = prey * (1 - predators - 0.4 * on), predators * (prey - 1 - 0.2 * on)
        prey, predators = prey + 3 / PERIODS * changes[0], predators + 3 / PERIODS * changes[1]
    return prey, predators


def fishing() -> tuple[torchcon.Problem, Any]:
    """In each period the fleet is out or in port, so as to bring both stocks to 1."""

    def motion(x: dict[str, torch.Tensor]) -> list[torch.Tensor]:
        stock = x["stock"]
        later = torch.stack(after_a_period(*stock[:-1].T, x["on"]), 1)
        return [stock[0] - stock.new_tensor([0.5, 0.7]), stock[1:] - later]

    def cost(x: dict[str, torch.Tensor]) -> torch.Tensor:
        return 12 / PERIODS * (x["stock"] - 1).square().sum()

    start = {"stock": torch.ones(PERIODS + 1, 2).double(), "on": torch.zeros(PERIODS).double()}
    return torchcon.Problem(cost, motion, lower=0, upper={"on": 1}, integer={"on": True}), start


def by_bonmin(continuous: Any, whole: Any, objective: Any, constraints: Any, **given: Any) -> float:
    import casadi

    program = {"x": casadi.vertcat(continuous, whole), "f": objective, "g": constraints}
    quiet = {"bb_log_level": 0, "nlp_log_level": 0, "print_level": 0, "sb": "yes"}
    options = {"discrete": [False] * continuous.numel() + [True] * whole.numel(), "print_time": False, "bonmin": quiet}
    with contextlib.redirect_stdout(io.StringIO()):
        return float(casadi.nlpsol("bonmin", "bonmin", program, options)(lbx=0, ubg=0, **given)["f"])


def best_subset_by_bonmin() -> float:
    import casadi

    (features, readings), (w, used) = regression(), (casadi.SX.sym(name, CANDIDATES) for name in "wu")
    limits = casadi.vertcat(w - used, casadi.sum1(used) - CHOSEN)
    return by_bonmin(w, used, casadi.sumsqr(features @ w - readings), limits, ubx=1)


def fishing_by_bonmin() -> float:
    import casadi

    stock, on = casadi.SX.sym("stock", PERIODS + 1, 2), casadi.SX.sym("on", PERIODS)
    later = casadi.horzcat(*after_a_period(stock[:-1, 0], stock[:-1, 1], on))
    motion = casadi.vertcat(stock[0, 0] - 0.5, stock[0, 1] - 0.7, casadi.vec(stock[1:, :] - later))
    given = {"x0": [1] * stock.numel() + [0] * PERIODS, "ubx": [np.inf] * stock.numel() + [1] * PERIODS, "lbg": 0}
    return by_bonmin(casadi.vec(stock), on, 12 / PERIODS * casadi.sumsqr(stock - 1), motion, **given)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def compare(make: Callable[[], tuple[torchcon.Problem, Any]], peer: Callable[[], float]) -> dict[str, Any]:
    torchcon.solve(*make(), max_iterations=5)  # It loads the compiled kernels.
    (result, ours), (value, theirs) = timed(lambda: torchcon.solve(*make())), timed(peer)
    return {
        "problem": make.__name__,
        "status": result.status.name,
        "objective": f"{result.objective:.7g}",
        "nodes": int(result.history["nodes"][-1]),
        "time (s)": f"{ours:.2f}",
        "Bonmin's objective": f"{value:.7g}",
        "its time (s)": f"{theirs:.2f}",
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(markdown([compare(best_subset, best_subset_by_bonmin), compare(fishing, fishing_by_bonmin)]))
