"""The lasso for many weights in one call, and the derivative of each solution by its weight.

python experiments/lasso_path.py
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torchcon
from torchcon.lab.plots import panels, save

GENERATOR = torch.Generator().manual_seed(1)
FEATURES = torch.randn(40, 6, dtype=torch.float64, generator=GENERATOR)
TRUE_COEFFICIENTS = torch.tensor([3, -2, 1, 0.5, 0, 0], dtype=torch.float64)
TARGETS = FEATURES @ TRUE_COEFFICIENTS + torch.randn(40, dtype=torch.float64, generator=GENERATOR)

LASSO = torchcon.Problem(lambda x, weight: (FEATURES @ x - TARGETS).square().mean() + weight * x.abs().sum())


def path(weights: Tensor) -> tuple[torchcon.Result, Tensor]:
    """The solutions, and their derivatives by the weights."""
    weights = weights.clone().requires_grad_()
    result = torchcon.solve(LASSO, FEATURES.new_zeros(len(weights), 6), params=weights, batched=True)
    slopes = [torch.autograd.grad(column.sum(), weights, retain_graph=True)[0] for column in result.x.T]
    return result, torch.stack(slopes, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--figure", type=Path, default=Path("outputs/lasso_path.png"))
    weights = torch.linspace(0.05, 7, 60, dtype=torch.float64)
    result, slopes = path(weights)
    print(f"{int(result.success.sum())} of {len(weights)} converged. {result.message[-1]}")
    figure, ((axis,),) = panels(1, 1, width=6.5, height=3.8)
    coefficients, reach = result.x.detach(), torch.tensor([[-0.25], [0.25]])
    axis.plot(weights, coefficients, label=[f"x[{index}]" for index in range(6)])
    for row in range(6, len(weights), 12):
        tangents = axis.plot(weights[row] + reach, coefficients[row] + reach * slopes[row], "k", linewidth=2.5)
    tangents[0].set_label("tangent from autograd")
    axis.set(xlabel="weight of the L1 norm", ylabel="coefficient")
    axis.legend(frameon=False, ncols=2, fontsize=9)
    save(figure, parser.parse_args().figure)
