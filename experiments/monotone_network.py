"""Fit a network to noisy data under the hard constraint that it rises along a grid.

python experiments/monotone_network.py
"""

import argparse
from pathlib import Path

import torch

import torchcon
from torchcon.lab.plots import panels, save

GRID = torch.linspace(-2, 2, 41, dtype=torch.float64).unsqueeze(1)
INPUTS = torch.linspace(-2, 2, 30, dtype=torch.float64).unsqueeze(1)
NOISE = torch.randn(30, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
TARGETS = 0.5 * INPUTS + 0.5 * (3 * INPUTS).sin() + 0.1 * NOISE


def fit(monotone: bool, width: int = 8) -> tuple[torch.nn.Module, torchcon.Result]:
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1)).double()
    problem = torchcon.Problem(
        lambda net: (net(INPUTS) - TARGETS).square().sum() + 0.003 * sum(p.square().sum() for p in net.parameters()),
        inequality=(lambda net: -net(GRID).diff(dim=0)) if monotone else None,
    )
    result = torchcon.solve(problem, net)
    result.load_into(net)
    return net, result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--figure", type=Path, default=Path("outputs/monotone_network.png"))
    destination = parser.parse_args().figure
    figure, ((axis,),) = panels(1, 1, width=6, height=3.4)
    axis.plot(INPUTS, TARGETS, "k.", label="data")
    for label, monotone in (("unconstrained", False), ("monotone", True)):
        net, result = fit(monotone)
        outputs = net(GRID).detach()
        print(f"{label}: {result.status.name}; least rise {outputs.diff(dim=0).min():.1e}")
        axis.plot(GRID, outputs, label=label)
    axis.legend(frameon=False)
    save(figure, destination)
