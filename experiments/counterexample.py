"""The counterexample study as a table and a figure.

python experiments/counterexample.py                 # runs the sweep first
python experiments/counterexample.py outputs/NAME    # reads a finished sweep
"""

import argparse
import csv
import json
import subprocess
import sys
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from torchcon import diagnose
from torchcon.lab.plots import COLOURS, panels, save
from torchcon.lab.tables import markdown
from torchcon.problems import get


@dataclass
class Run:
    method: str
    selection: str
    others: str
    result: dict
    history: dict[str, list[float]]


def read(sweep: Path) -> list[Run]:
    runs = []
    for path in sorted(sweep.rglob("result.json")):
        result = json.loads(path.read_text(encoding="utf-8"))
        with path.with_name("history.csv").open() as file:
            rows = list(csv.DictReader(file))
        if result["problem"] != "kanzow_steck" or not rows:
            continue
        given = {key: value for key, value in result["overrides"].items() if key not in ("experiment", "method")}
        selection = given.pop("selection", "alternating")
        others = "".join(f", {key.removeprefix('method.')}={value}" for key, value in given.items())
        history = {name: [float(row[name]) for row in rows] for name in rows[0]}
        runs.append(Run(result["method"], selection, others, result, history))
    return sorted(
        runs, key=lambda run: (run.selection != "alternating", run.selection == "global", run.method != "standard_alm")
    )


def diagnosis(run: Run) -> dict[str, str]:
    """What holds at the last iterate, to the accuracy at which the study stops."""
    report = diagnose(get("kanzow_steck").problem, [run.history["x_0"][-1]], tol=1e-3, verbose=False)
    facts = {"LICQ": report.licq, "EMFCQ": report.emfcq, "KKT point": report.is_kkt}
    return {name: "yes" if holds else "no" for name, holds in facts.items()}


def table(runs: list[Run]) -> str:
    return markdown(
        {
            "selection": run.selection,
            "method": run.method + run.others,
            "status": run.result["status"],
            "iterations": run.result["iterations"],
            "last x": f"{run.history['x_0'][-1]:.8g}",
            "last multiplier": f"{run.history['multiplier_0'][-1]:.6g}",
            "last penalty": f"{run.history['penalty'][-1]:.3g}",
            "violation": f"{run.history['feasibility'][-1]:.1e}",
            **diagnosis(run),
        }
        for run in runs
    )


def draw(runs: list[Run], path: Path) -> None:
    selections = list(dict.fromkeys(run.selection for run in runs))
    figure, axes = panels(len(selections), 4, width=3.5, height=2.7)
    for row, selection in zip(axes, selections, strict=True):
        for index, run in enumerate(run for run in runs if run.selection == selection):
            history, colour = run.history, COLOURS[(index + 1) % 2 if index < 2 else index % len(COLOURS)]
            residuals = zip(
                *(history[name] for name in ("feasibility", "stationarity", "complementarity")), strict=True
            )
            series = (
                history["x_0"],
                history["multiplier_0"],
                history["penalty"],
                [max(each) for each in residuals],
            )
            look = {"marker": "o", "ms": 6, "mfc": "none"} if index % 2 == 0 else {"marker": ".", "ms": 5}
            for axis, values in zip(row, series, strict=True):
                axis.plot(history["iteration"], values, color=colour, lw=0.6, alpha=0.3)
                axis.plot(history["iteration"], values, color=colour, ls="", label=run.method + run.others, **look)
        row[0].axhline(1, color="black", lw=0.8, ls="--", label="the KKT pair")
        row[1].axhline(1 / 3, color="black", lw=0.8, ls="--")
        row[0].set_ylabel(f"selection={selection}", fontweight="bold")
        for axis in row[1:]:
            axis.set_yscale("log")
    for axis, title in zip(axes[0], ("iterate x", "multiplier", "penalty", "KKT residual"), strict=True):
        axis.set_title(title)
    for axis in axes[-1]:
        axis.set_xlabel("iteration k")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sweep", nargs="?", type=Path, help="the folder of a finished sweep")
    parser.add_argument("--figure", type=Path, help="default: counterexample.png in the sweep's folder")
    arguments = parser.parse_args()
    sweep = arguments.sweep or Path(f"outputs/counterexample-{datetime.now():%Y%m%d-%H%M%S}")
    if arguments.sweep is None:
        command = ["-m", "torchcon.run", "-m", "+experiment=counterexample", f"hydra.sweep.dir={sweep}"]
        subprocess.run([sys.executable, *command], check=True)
    runs = read(sweep)
    if not runs:
        parser.error(f"{sweep} holds no finished runs of the counterexample.")
    print(f"\n{table(runs)}\n")
    (sweep / "counterexample.md").write_text(table(runs) + "\n", encoding="utf-8")
    draw(runs, arguments.figure or sweep / "counterexample.png")


if __name__ == "__main__":
    main()
