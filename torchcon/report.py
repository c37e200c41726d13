"""Tables and profiles of finished sweeps: ``python -m torchcon.report outputs/SWEEP``."""

import argparse
from pathlib import Path

from torchcon.lab.comparison import MEASURES, Comparison, compare
from torchcon.lab.jobs import read_jobs
from torchcon.lab.plots import data_profile, performance_profile, profile_panel, save
from torchcon.lab.store import write_atomically
from torchcon.lab.tables import latex, markdown


def write_report(comparison: Comparison, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    measure, totals = comparison.measure, comparison.totals()
    for name, rows, is_long in (("table", totals, False), ("problems", comparison.by_case(), True)):
        write_atomically(folder / f"{name}_{measure}.md", markdown(rows, as_text=True) + "\n")
        write_atomically(folder / f"{name}_{measure}.tex", latex(rows, is_long) + "\n")
        print(f"Table: {folder / name}_{measure}.md and .tex")
    for name, draw in (("performance", performance_profile), ("data", data_profile)):
        figure, axis = profile_panel(len(comparison.jobs))
        draw(axis, comparison.costs, MEASURES[measure])
        for suffix in ("png", "pdf"):
            save(figure, folder / f"{name}_profile_{measure}.{suffix}")
    print("", markdown(totals), "", *comparison.remarks, sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m torchcon.report", description="Compares the methods of finished sweeps."
    )
    parser.add_argument("sweeps", nargs="+", type=Path, help="their folders")
    parser.add_argument("--measure", choices=MEASURES, default="gradients", help="the cost; default: gradients")
    parser.add_argument("--output", type=Path, help="default: report, in the first sweep's folder")
    arguments = parser.parse_args()
    try:
        jobs = {sweep: read_jobs(sweep) for sweep in dict.fromkeys(arguments.sweeps)}
        for sweep in (sweep for sweep, own in jobs.items() if not own):
            parser.error(f"{sweep} holds no finished job. Name the folder that a run with -m has written.")
        comparison = compare([job for own in jobs.values() for job in own], arguments.measure)
        if not comparison.cases:
            parser.error("There is no problem on which all these methods were run with the same settings.")
        write_report(comparison, arguments.output or arguments.sweeps[0] / "report")
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
