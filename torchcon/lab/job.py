"""One job: a config in, a run folder out."""

import math
import sys
import threading
import traceback
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchcon.batch.layout import tensors_of
from torchcon.core.options import require_choice
from torchcon.diagnosis import diagnose
from torchcon.lab.dashboard import Dashboard
from torchcon.lab.environment import catching_signals, isolated
from torchcon.lab.files import SOURCES_FILE, clear_run, write_json, write_run
from torchcon.lab.instance import Instance, as_dict, make_instance, make_solver
from torchcon.lab.jobs import JOB_FILE
from torchcon.lab.naming import problem_name, register_resolvers, settings
from torchcon.lab.resume import fingerprint, finished, own_sources
from torchcon.lab.series import numbers
from torchcon.lab.store import write_atomically
from torchcon.lab.summary import finish_sweep
from torchcon.lab.terminal import show_location
from torchcon.result import Progress, Result
from torchcon.solver.progress_table import RESIDUALS, IterationTable

register_resolvers()

_PACKAGE = Path(__file__).resolve().parents[1]
_DIAGNOSED = 100
"""A run with at most this many variables and constraints saves a diagnosis."""
_SCORES = ("gradients", "iterations", "time", "objective")


def run_job(config: DictConfig) -> float:
    """Solve the configured problem, write its files, and return its score: infinity unless it converged.

    A single run exits with 0 if it converged, 1 if it did not, and 2 after an error. In a sweep an
    error is recorded and the sweep goes on, and a job that is already finished is skipped.
    """
    hydra = HydraConfig.get()
    folder, single = Path(hydra.runtime.output_dir), hydra.mode == RunMode.RUN
    about: dict[str, Any] = {
        "problem": problem_name(hydra.runtime.choices["problem"], as_dict(config.problem)),
        "method": hydra.runtime.choices["method"],
        "overrides": settings(hydra.overrides.task),
    }
    stop, result, note = threading.Event(), None, ""
    try:
        about |= {"seed": config.seed, "fingerprint": fingerprint(config)}
        require_choice("score", config.score, _SCORES)
        result = None if single else finished(folder, about["fingerprint"])
        note = " (finished earlier)" * (result is not None)
        if result is None:
            clear_run(folder)
            with isolated(config, single), catching_signals(stop):
                result = _solve(config, folder, about, single, stop)
    except Exception as error:
        clear_run(folder)
        note = _explain(error)
        write_json(folder / "error.json", about | {"message": note})

    if single:
        return _report(result, note, folder, config.score)
    write_json(folder / JOB_FILE, {"number": hydra.job.num, "varied": _varied(hydra)})
    outcome = (
        f"ERROR. {note}"
        if result is None
        else repr(result).splitlines()[0].removeprefix("Result: ").split(".")[0] + note
    )
    print(f"[{hydra.job.num + 1}] {folder.name}: {outcome}", flush=True)
    if stop.is_set():
        sweep = folder.parents[len(Path(hydra.sweep.subdir).parts) - 1]
        finish_sweep(sweep)
        print(f"Interrupted. To go on, repeat the command with hydra.sweep.dir='{sweep}'")
        sys.exit(130)
    return _score(result, config.score)


def _report(result: Result | None, note: str, folder: Path, score: str) -> float:
    if result is None:
        print(f"Error: {note}", file=sys.stderr)
        sys.exit(2)
    print(f"\n{result}")
    show_location(folder)
    if not torch.as_tensor(result.success).all():
        sys.exit(1)
    return _score(result, score)


def _score(result: Result | None, name: str) -> float:
    if result is None or not torch.as_tensor(result.success).all():
        return math.inf
    return _mean(result.evaluations[name] if name == "gradients" else getattr(result, name))


def _mean(values: Any) -> float:
    return torch.as_tensor(values, dtype=torch.float64).mean().item()


def _solve(config: DictConfig, folder: Path, about: dict[str, Any], single: bool, stop: threading.Event) -> Result:
    solver, instance = make_solver(config), make_instance(config)
    sources = own_sources(config)  # Now, since the files may be edited during the solve.
    if single:
        print(f"Solving {about['problem']} with {about['method']} in {config.dtype} on {config.device}\n", flush=True)
    rows: list[dict[str, float]] = []
    dashboard, outcome = Dashboard(folder), {}

    def watch(progress: Progress) -> bool:
        rows.append(numbers(progress))
        table.add(rows[-1])
        dashboard.add(rows[-1])
        return stop.is_set()

    try:
        with IterationTable(rows=single) as table, torch.no_grad():
            arguments = {"params": instance.params, "batched": instance.batched, "warm_start": instance.warm_start}
            result: Result = solver(instance.problem, instance.x0, callback=watch, **arguments)
        write_json(folder / SOURCES_FILE, own_sources(config) | sources)
        write_run(
            folder,
            result,
            rows,
            about | instance.known.verdict(result, instance.batched, solver.tolerance(result.objective)),
        )
        figures = ("iterations", "time", "objective", *RESIDUALS, "inner_iterations")
        outcome = {"success": _mean(result.success), "gradients": _mean(result.evaluations["gradients"])}
        outcome |= {name: _mean(getattr(result, name)) for name in figures}
    finally:
        options = {
            f"{group}.{key}": value for group in ("method", "problem") for key, value in as_dict(config[group]).items()
        }
        options = {
            key: value
            for key, value in options.items()
            if not key.endswith(("_target_", "problem.name", "problem.among"))
        }
        given = (key for key in about["overrides"] if key not in (*options, "problem", "method", "experiment"))
        options |= {
            key: OmegaConf.select(config, key)
            for key in ("selection", "dtype", "seed", *given)
            if key.replace(".", "_").isidentifier()
        }
        if not single:  # The table of a sweep shows what was set, and not every default.
            options = {key: value for key, value in options.items() if key in about["overrides"]}
        dashboard.close({"problem": about["problem"], "method": about["method"], **options}, outcome)
    _save_diagnosis(folder, instance, result)
    return result


def _save_diagnosis(folder: Path, instance: Instance, result: Result) -> None:
    parts = result.x, result.eq_multipliers, result.ineq_multipliers, result.semidefinite_multipliers
    size = sum(leaf.numel() for leaf in tensors_of(parts))
    if not instance.batched and size <= _DIAGNOSED:
        try:
            report = str(diagnose(instance.problem, result.x, params=instance.params, verbose=False))
        except (ValueError, ArithmeticError, RuntimeError) as error:  # The run's result stands without it.
            report = f"No diagnosis: {error}"
        write_atomically(folder / "diagnosis.txt", report + "\n")


def _varied(hydra: Any) -> list[str]:
    return [key for key in settings(hydra.overrides.task) if key not in hydra.job.config.override_dirname.exclude_keys]


def _explain(error: Exception) -> str:
    """A refusal by torchcon speaks for itself. Any other exception also gets its traceback."""
    origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename).resolve()
    if isinstance(error, OmegaConfBaseException):
        return str(error).splitlines()[0]
    if isinstance(error, ValueError | TypeError | ImportError | FileNotFoundError) and origin.is_relative_to(_PACKAGE):
        return str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"
