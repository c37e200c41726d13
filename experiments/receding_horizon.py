"""Model predictive control with a prepared solver: a car steers round obstacles while gusts push it aside.

python experiments/receding_horizon.py
"""

import argparse
from pathlib import Path

import torch
from matplotlib.patches import Circle
from torch import Tensor

import torchcon
from torchcon.lab.plots import panels, save

HORIZON, STEP, GUST = 20, 0.15, 0.02
OBSTACLES = torch.tensor([[3, 0.3], [6, -0.6], [8, 1]], dtype=torch.float64)
RADIUS, MARGIN = 0.7, 0.15
DESTINATION = torch.tensor([10, 0], dtype=torch.float64)
LIMITS = torch.tensor([0.6, 2], dtype=torch.float64)
"""Those of the steering angle and the acceleration."""


def moved(states: Tensor, controls: Tensor) -> Tensor:
    """One step of the midpoint rule. A state is the position, the heading and the speed."""

    def rates(states: Tensor) -> Tensor:
        heading, speed = states[..., 2], states[..., 3]
        turning = speed * controls[..., 0].tan()
        return torch.stack([speed * heading.cos(), speed * heading.sin(), turning, controls[..., 1]], -1)

    return states + STEP * rates(states + STEP / 2 * rates(states))


def cost(plan: dict[str, Tensor], now: Tensor) -> Tensor:
    errors = (plan["states"][:, :2] - DESTINATION).square().sum() + plan["states"][:, 3].square().sum()
    return 0.1 * errors + plan["controls"].square().sum()


def defects(plan: dict[str, Tensor], now: Tensor) -> Tensor:
    return moved(torch.cat([now[None], plan["states"][:-1]]), plan["controls"]) - plan["states"]


def intrusions(plan: dict[str, Tensor], now: Tensor) -> Tensor:
    """The controls cannot change where the car is after the first step, so that state is left free."""
    return (RADIUS + MARGIN) ** 2 - (plan["states"][2:, None, :2] - OBSTACLES).square().sum(-1)


def drive(steps: int = 60) -> tuple[Tensor, list[torchcon.Result]]:
    """The states that the car passes through, and the plan that it makes in each."""
    problem = torchcon.Problem(cost, defects, intrusions, {"controls": -LIMITS}, {"controls": LIMITS})
    path, results = [torch.tensor([0, 0, 0, 1], dtype=torch.float64)], []
    plan = {"states": path[0].repeat(HORIZON, 1), "controls": path[0].new_zeros(HORIZON, 2)}
    gusts = GUST * torch.randn(steps, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    controller = torchcon.prepare(problem, plan, params=path[0])
    for gust in gusts:
        results.append(controller(plan, params=path[-1], warm_start=results[-1] if results else None))
        path.append(moved(path[-1], results[-1].x["controls"][0]) + gust)
        plan = {name: torch.cat([values[1:], values[-1:]]) for name, values in results[-1].x.items()}
    return torch.stack(path), results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--figure", type=Path, default=Path("outputs/receding_horizon.png"))
    destination = parser.parse_args().figure
    path, results = drive()
    times = 1000 * torch.tensor([result.time for result in results])
    solved = sum(result.success for result in results)
    print(f"{solved} of {len(results)} plans converged, in {times.median():.1f} ms each (at most {times.max():.1f}).")
    figure, ((left, right),) = panels(1, 2, width=5.5)
    for index, result in enumerate(results[::5]):
        left.plot(*result.x["states"][:, :2].T, "C1", lw=0.8, label=None if index else "every fifth plan")
    left.plot(*path[:, :2].T, "C0.-", ms=4, label="the path driven")
    left.plot(*DESTINATION, "k*", ms=10, label="destination")
    for centre in OBSTACLES.tolist():
        left.add_patch(Circle(centre, RADIUS, color="0.75"))
    left.set(xlabel="x", ylabel="y", aspect="equal", ylim=(-3, 3))
    left.legend(frameon=False, ncols=3, loc="lower center", fontsize="small")
    right.plot(times, ".-")
    right.set(xlabel="step", ylabel="time to plan (ms)", ylim=(0, None))
    save(figure, destination)
