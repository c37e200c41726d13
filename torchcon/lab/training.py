"""One job that trains a network under constraints: a config in, a folder with a dashboard and a checkpoint out."""

import sys
import time
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from torch import Tensor

from torchcon.core.options import require_between, require_count
from torchcon.lab.dashboard import Dashboard
from torchcon.lab.files import write_json, write_table
from torchcon.lab.instance import as_dict, call_target
from torchcon.lab.naming import register_resolvers, settings
from torchcon.lab.series import MULTIPLIER_CAP
from torchcon.lab.terminal import show_location
from torchcon.problems.training import Task, Terms
from torchcon.problems.training.loop import train
from torchcon.training import ConstrainedLoss

register_resolvers()


def run_training(config: DictConfig) -> float:
    """It returns the loss on all the samples. A mistake in the config exits with 2."""
    hydra = HydraConfig.get()
    folder, started = Path(hydra.runtime.output_dir), time.perf_counter()
    try:
        require_count("steps", config.steps, 1)
        require_count("log_every", config.log_every, 1)
        require_between("learning_rate", config.learning_rate, 0)
        torch.manual_seed(config.seed)
        task, criterion = call_target("task", config.task), call_target("criterion", config.criterion)
    except (ValueError, TypeError, ImportError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)

    for old in folder.glob("events.out.tfevents.*"):
        old.unlink()
    dashboard, rows = Dashboard(folder), []
    for step, terms in enumerate(
        train(task, task.batches(config.seed), criterion, config.steps, config.learning_rate), 1
    ):
        if step % config.log_every == 0 or step == config.steps:
            rows.append({"iteration": step} | _numbers(task, terms, criterion))
            dashboard.add(rows[-1])
    loss, violation = task.outcome()
    outcome = {"objective": loss, "relative_violation": violation, "time": time.perf_counter() - started}
    options = {f"criterion.{key}": value for key, value in as_dict(config.criterion).items() if key != "_target_"}
    about = {"task": hydra.runtime.choices["task"], **options, **settings(hydra.overrides.task)}
    dashboard.close(about, outcome)
    write_table(folder / "history.csv", rows, ["iteration"])
    write_json(folder / "training.json", about | outcome)
    torch.save({"task": task.state_dict(), "criterion": criterion.state_dict()}, folder / "checkpoint.pt")
    print(f"{folder.name}: loss {loss:.4g}; the worst violation is {violation:.1%} of the limit", flush=True)
    if hydra.mode == RunMode.RUN:
        show_location(folder)
    return loss


def _numbers(task: Task, batch: Terms, criterion: ConstrainedLoss) -> dict[str, float]:
    """The solvers' columns. The stationarity is that of the last ``batch``, and the rest is of all the samples."""
    loss, equality, inequality = (None if each is None else each.detach() for each in task(torch.arange(task.samples)))
    assert loss is not None
    values, multipliers = (
        torch.cat([each.flatten() for each in (equality, inequality) if each is not None]),
        criterion.multipliers,
    )
    norms = {} if equality is None else {"equality_norm": equality.abs().max()}
    norms |= {} if inequality is None else {"inequality_norm": inequality.relu().max()}
    slopes = [each.grad.abs().max() for each in task.parameters() if each.grad is not None]
    row: dict[str, Tensor] = {
        "objective": loss,
        "batch_loss": batch.loss.detach(),
        "feasibility": torch.stack(list(norms.values())).max(),
        "stationarity": torch.stack(slopes).max(),
        "complementarity": (multipliers * values * (criterion.lowest == 0)).abs().max(),
        "multiplier_norm": multipliers.norm(),
        "penalty": criterion.penalties.max(),
        "dual_value": loss + (multipliers * values).sum(),
        **norms,
        **{f"multiplier_{index}": value for index, value in enumerate(multipliers[:MULTIPLIER_CAP])},
    }
    if criterion.penalties.all():
        slack = torch.minimum(-values, criterion.estimates / criterion.penalties)
        row["V"] = slack.where(criterion.lowest == 0, values).norm()
    return {name: float(value) for name, value in row.items()}
