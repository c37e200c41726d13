"""The jobs of one or more sweeps as a table of costs: a solver for each method and setting, a case for all the rest."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, product
from typing import Any

from torchcon.lab.jobs import Job

MEASURES = {
    "gradients": "gradient evaluations",
    "values": "function evaluations",
    "hessians": "Hessian evaluations",
    "iterations": "iterations",
    "inner_iterations": "inner iterations",
    "time": "time in seconds",
}
_NO_CASE = ("method.", "problem.name", "problem.among.", "hydra", "threads", "score")
"""Settings that do not change the problem that is solved."""
_LEAST_COUNT, _LEAST_TIME = 1, 1e-6
"""A cost of zero counts as this, so that ratios exist."""


@dataclass
class Comparison:
    measure: str
    cases: list[str]
    jobs: dict[str, list[Job]]
    """Each solver's job on each case."""
    remarks: list[str]

    @property
    def costs(self) -> dict[str, list[float]]:
        """Infinite where a job has not solved its problem, or every row of its batch."""
        key = self.measure if self.measure.endswith(("iterations", "time")) else f"{self.measure}_evaluated"
        least = _LEAST_TIME if key == "time" else _LEAST_COUNT
        return {
            solver: [max(job.row()[key], least) if all(job.solved) else math.inf for job in jobs]
            for solver, jobs in self.jobs.items()
        }

    def totals(self) -> list[dict[str, Any]]:
        """A line for each solver. The mean is over the cases that all of them have solved."""
        costs = self.costs
        by_case = list(zip(*costs.values(), strict=True))
        is_common = [max(each) < math.inf for each in by_case]
        return [
            {
                "method": solver,
                f"solved of {len(self.cases)}": sum(cost < math.inf for cost in costs[solver]),
                "reported success": sum(all(job.successes) for job in jobs),
                "false successes": sum(all(job.successes) and not all(job.solved) for job in jobs),
                "cheapest on": sum(
                    own == min(each) < math.inf for own, each in zip(costs[solver], by_case, strict=True)
                ),
                f"{MEASURES[self.measure]}, geometric mean over {sum(is_common)}": _shown(
                    statistics.geometric_mean(list(compress(costs[solver], is_common))) if any(is_common) else math.inf
                ),
            }
            for solver, jobs in self.jobs.items()
        ]

    def by_case(self) -> list[dict[str, Any]]:
        costs = self.costs
        return [
            {"problem": case, **{name: _shown(own[i]) for name, own in costs.items()}}
            for i, case in enumerate(self.cases)
        ]


def compare(jobs: list[Job], measure: str) -> Comparison:
    """Only those cases count that every solver has met, and that do not just repeat another seed."""
    cases = _names(jobs, "problem", [key for key in _keys(jobs) if not key.startswith(_NO_CASE)])
    solvers = _names(jobs, "method", [key for key in _keys(jobs) if key.startswith("method.")])
    sweeps = defaultdict(set)
    for job, solver, case in zip(jobs, solvers, cases, strict=True):
        sweeps[solver, case].add(job.sweep)
    # The same method may have been edited between two sweeps.
    repeated = {solver for (solver, _), own in sweeps.items() if len(own) > 1}
    table: dict[str, dict[str, Job]] = defaultdict(dict)
    for job, solver, case in zip(jobs, solvers, cases, strict=True):
        table[f"{solver} in {job.sweep}" if solver in repeated else solver][case] = job

    met = [case for case in dict.fromkeys(cases) if all(case in own for own in table.values())]
    new = [case for case in met if not _is_repeated([own[case] for own in table.values()])]
    left_out = {
        "not every method was run on them": len(set(cases)) - len(met),
        "their seeds changed nothing": len(met) - len(new),
    }
    remarks = [f"Cases left out because {reason}: {count}." for reason, count in left_out.items() if count]
    errors = {solver: sum("status" not in own[case].run for case in new) for solver, own in table.items()}
    remarks += [f"Jobs of {solver} that raised an error: {count}." for solver, count in errors.items() if count]
    return Comparison(measure, new, {solver: [own[case] for case in new] for solver, own in table.items()}, remarks)


def _is_repeated(jobs: list[Job]) -> bool:
    return any(job.repeats for job in jobs) and all(job.repeats or "status" not in job.run for job in jobs)


def _keys(jobs: Iterable[Job]) -> list[str]:
    return list(dict.fromkeys(key for job in jobs for key in job.settings))


def _names(jobs: list[Job], kind: str, keys: list[str]) -> list[str]:
    """Each job's problem or method, with those settings in which the jobs of that name differ."""
    values = defaultdict(set)
    for job, key in product(jobs, keys):
        values[job.run[kind], key].add(_setting(job, key))
    full = {job.run[kind] for job in jobs}
    short = {name: name.rpartition(".")[2] for name in full}
    is_short = kind == "method" and len(set(short.values())) == len(full)
    return [
        ", ".join(
            [short[job.run[kind]] if is_short else job.run[kind]]
            + [
                f"{key.removeprefix(f'{kind}.')}={_setting(job, key)}"
                for key in keys
                if _setting(job, key) is not None and len(values[job.run[kind], key]) > 1
            ]
        )
        for job in jobs
    ]


def _setting(job: Job, key: str) -> Any:
    return job.run.get("seed") if key == "seed" else job.settings.get(key)


def _shown(cost: float) -> str:
    return "-" if cost == math.inf else f"{cost:.3g}" if cost < 100 else f"{cost:.0f}"
