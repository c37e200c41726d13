"""The results of Mårtensson (1971): convergence rates, the singular problems, and Figure 1.

python experiments/martensson.py [rates] [singular] [figure]
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torchcon
from torchcon.lab.plots import panels, save
from torchcon.lab.tables import markdown
from torchcon.methods.martensson.multiplier_functions import MULTIPLIER_FUNCTIONS, GeneralLagrangian
from torchcon.model.build import build_model
from torchcon.model.slacks import equalities_only
from torchcon.problems import get

PRINTED_RATES = {
    5.0: "1/7, ratio 1/14",
    1.0: "1, ratio 1/2",
    0.7: "converges",
    2 / 3: "constant",
    0.6: "diverges",
    0.5: "diverges",
}
PRINTED_LAGRANGIANS = {
    ("martensson_1", "constant"): "(1 + c)(u1 - u2)^2",
    ("martensson_1", "least_squares"): "(1 + c)(u1 - u2)^2",
    ("martensson_2", "constant"): "no minimum for any c",
    ("martensson_2", "least_squares"): "c (u1 + u2)^2",
}


def lagrangian(name: str, function: str, c: float, points: Tensor) -> tuple[GeneralLagrangian, torchcon.Model]:
    example = get(name)
    model, _ = equalities_only(*build_model(example.problem, example.x0.expand(len(points), -1), batched=True))
    return GeneralLagrangian(model, torch.full_like(points[:, 0], c), MULTIPLIER_FUNCTIONS[function]), model


def rates() -> None:
    example, rows = get("martensson_quadratic"), []
    for c, printed in PRINTED_RATES.items():
        result = torchcon.solve(example.problem, example.x0, method="hestenes", c=c, max_iterations=300)
        residuals = result.history["feasibility"]
        rows.append(
            {
                "c": f"{c:.4g}",
                "printed": printed,
                "our first residuals": ", ".join(f"{value:.4g}" for value in residuals[:4]),
                "ratio": f"{residuals[2] / residuals[1]:.4f}",
                "outcome": f"{result.status.name} after {result.iterations}",
            }
        )
    print(markdown(rows), end="\n\n")


def singular(c: float = 5.0) -> None:
    rows = []
    for name in ("martensson_1", "martensson_2"):
        example = get(name)
        for function in MULTIPLIER_FUNCTIONS:
            origin = torch.zeros(1, 2, dtype=torch.float64)
            H, model = lagrangian(name, function, c, origin)
            eigenvalues = torch.linalg.eigvalsh(H.hessian(model.linearize(origin)))[0]
            solver = torchcon.GeneralizedLagrangian(multiplier_function=function, c=c)
            rows.append(
                {
                    "problem": name,
                    "multiplier function": function,
                    "printed H": PRINTED_LAGRANGIANS.get((name, function), "admissible"),
                    "our eigenvalues of H_uu": ", ".join(f"{round(value, 3) + 0:g}" for value in eigenvalues.tolist()),
                    "minimising H": solver(example.problem, example.x0).status.name,
                }
            )
    print(markdown(rows), end="\n\n")


def figure(path: Path) -> None:
    u1, u2 = (torch.linspace(*ends, 161, dtype=torch.float64) for ends in ((-1.2, 1.5), (0, 1.7)))
    grid = torch.cartesian_prod(u1, u2)
    drawing, axes = panels(1, 3, width=4.4, height=3.6, sharey=True)
    for axis, c in zip(axes[0], (0.0, 1.0, 5.0), strict=True):
        H, model = lagrangian("martensson_3", "least_squares", c, grid)
        values = H.value(model.linearize(grid)).view(len(u1), len(u2)).T
        levels = [-20, -10, -5, -4, -3, -2, -1, -0.7, -0.4, 0, 0.3, 1, 2, 4, 8, 16]
        axis.clabel(axis.contour(u1, u2, values, levels, cmap="viridis", vmin=-5, vmax=9, linewidths=0.9), fontsize=7)
        axis.plot(1 - u2[u2 < 1.48].square(), u2[u2 < 1.48], "k--", lw=1, label="the constraint")
        axis.plot([1, -0.5], [0, 1.5**0.5], "k*", ms=11, clip_on=False, label="the two minima")
        axis.set(title=f"H at c = {c:g}", xlabel="u1")
    axes[0, 0].set_ylabel("slack u2")
    drawing.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    save(drawing, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all three")
    parser.add_argument("--figure", type=Path, default=Path("outputs/martensson_figure_1.png"))
    arguments = parser.parse_args()
    parts = {"rates": rates, "singular": singular, "figure": lambda: figure(arguments.figure)}
    if strays := set(arguments.parts) - parts.keys():
        parser.error(f"unknown part {strays.pop()!r}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
