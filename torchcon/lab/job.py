"""One job: a config in, a run folder out."""

import math
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchcon.lab.dashboard import Dashboard
from torchcon.lab.files import FORMAT_VERSION, write_json, write_run
from torchcon.lab.instance import make_instance, make_solver, read_dtype
from torchcon.lab.naming import problem_name, register_resolvers, settings
from torchcon.lab.series import RESIDUALS, numbers
from torchcon.lab.terminal import IterationTable, show_location
from torchcon.options import require_count
from torchcon.result import Progress, Result

register_resolvers()

_PACKAGE = Path(__file__).resolve().parents[1]


def run_job(config: DictConfig) -> float:
    """Solve the configured problem and write its files.

    A single run exits with 0 if it converged, 1 if it did not, and 2 after an error. In a sweep an
    error is recorded, and the sweep goes on.
    """
    hydra = HydraConfig.get()
    folder, single = Path(hydra.runtime.output_dir), hydra.mode == RunMode.RUN
    about: dict[str, Any] = {
        "problem": problem_name(hydra.runtime.choices["problem"], _as_dict(config.problem)),
        "method": hydra.runtime.choices["method"],
        "seed": config.seed,
        "overrides": settings(hydra.overrides.task),
    }
    try:
        with _isolated(config):
            result = _solve(config, folder, about, single)
    except Exception as error:
        message = _explain(error)
        write_json(folder / "error.json", {"format_version": FORMAT_VERSION, **about, "message": message})
        if single:
            print(f"Error: {message}", file=sys.stderr)
            sys.exit(2)
        print(f"{folder.name}: ERROR. {message}", flush=True)
        return math.inf

    solved = bool(torch.as_tensor(result.success).all())
    if single:
        print(f"\n{result}")
        show_location(folder)
        if not solved:
            sys.exit(1)
    else:
        print(
            f"{folder.name}: {repr(result).splitlines()[0].removeprefix('Result: ').split('.')[0]}",
            flush=True,
        )
    return result.time if solved else math.inf


def _solve(config: DictConfig, folder: Path, about: dict[str, Any], single: bool) -> Result:
    solver, instance = make_solver(config), make_instance(config)
    if single:
        print(f"Solving {about['problem']} with {about['method']} in {config.dtype} on {config.device}\n")
    rows: list[dict[str, float]] = []
    dashboard, outcome = Dashboard(folder), {}

    def watch(progress: Progress) -> None:
        rows.append(numbers(progress))
        table.add(rows[-1])
        dashboard.add(rows[-1])

    try:
        with IterationTable(rows=single) as table:
            result: Result = solver(
                instance.problem,
                instance.x0,
                params=instance.params,
                batched=instance.batched,
                callback=watch,
            )
        write_run(folder, result, rows, about)
        figures = ("success", "objective", *RESIDUALS, "iterations", "inner_iterations", "time")
        outcome = {name: float(torch.as_tensor(getattr(result, name)).double().mean()) for name in figures}
    finally:
        options = {f"method.{key}": value for key, value in _as_dict(config.method).items() if key != "_target_"}
        common = {key: config[key] for key in ("selection", "dtype", "seed")}
        dashboard.close({"problem": about["problem"], "method": about["method"], **common, **options}, outcome)
    return result


@contextmanager
def _isolated(config: DictConfig) -> Iterator[None]:
    """The job's own seed and default dtype, so that neither depends on the jobs before it."""
    require_count("seed", config.seed)
    previous = torch.get_default_dtype()
    torch.set_default_dtype(read_dtype(config))
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            yield
    finally:
        torch.set_default_dtype(previous)


def _as_dict(config: DictConfig) -> dict[str, Any]:
    content = OmegaConf.to_container(config)
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}


def _explain(error: Exception) -> str:
    """A refusal by torchcon speaks for itself. Any other exception also gets its traceback."""
    origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename).resolve()
    if isinstance(error, OmegaConfBaseException):
        return str(error).splitlines()[0]
    if isinstance(error, ValueError | TypeError | ImportError) and origin.is_relative_to(_PACKAGE):
        return str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"
