"""Learn a controller's cost weights from its torques, through a batched nonlinear control layer.

python experiments/learn_control_costs.py
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

import torchcon
from torchcon.lab.plots import panels, save
from torchcon.problems.families import pendulum

TRUE_WEIGHTS = torch.tensor([2.0, 0.3], dtype=torch.float64)


def learn(size: int = 32, steps: int = 15, epochs: int = 80) -> tuple[Tensor, Tensor]:
    """The weights on angle and velocity, and the loss, at each epoch."""
    problem, x0, arguments = pendulum(steps=steps, size=size)

    def torques(weights: Tensor) -> Tensor:
        def cost(x: Tensor, state: Tensor) -> Tensor:
            angle, velocity, torque = x.view(3, steps).square().sum(1)
            return weights[0] * angle + weights[1] * velocity + torque

        return torchcon.solve(replace(problem, objective=cost), x0, **arguments).x[:, 2 * steps :]

    shown = torques(TRUE_WEIGHTS)
    logarithms = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimiser, path, losses = torch.optim.Adam([logarithms], lr=0.1, betas=(0.7, 0.999)), [], []
    for _ in range(epochs):
        loss = (torques(logarithms.exp()) - shown).square().mean()
        path.append(logarithms.detach().exp())
        losses.append(loss.detach())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return torch.stack(path), torch.stack(losses)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--figure", type=Path, default=Path("outputs/learn_control_costs.png"))
    destination = parser.parse_args().figure
    weights, losses = learn()
    print(f"Learnt {weights[-1].numpy().round(4)}; the true weights are {TRUE_WEIGHTS.tolist()}.")
    figure, ((left, right),) = panels(1, 2, width=4.5)
    left.plot(weights, label=["weight on the angle", "weight on the velocity"])
    left.hlines(TRUE_WEIGHTS, 0, len(weights), "black", "dashed", lw=0.8, label="true weights")
    left.legend(frameon=False)
    right.semilogy(losses)
    left.set(xlabel="epoch")
    right.set(xlabel="epoch", ylabel="mean squared error of the torques")
    save(figure, destination)
