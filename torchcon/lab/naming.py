"""Names for runs, which are also their folders and their labels in TensorBoard."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from omegaconf import OmegaConf

_LONGEST = 120


def settings(overrides: Iterable[str]) -> dict[str, str]:
    """A job's overrides as plain keys and values."""
    pairs = (override.lstrip("+").partition("=") for override in overrides)
    return {key: value for key, _, value in pairs}


def problem_name(choice: str, problem: Mapping[str, Any]) -> str:
    """The config's name, or something more telling if the config is a loader."""
    if "name" in problem and isinstance(problem["name"], str):
        return problem["name"]
    return str(problem.get("_target_", choice)) if choice == "custom" else choice


def _safe(text: str) -> str:
    """A valid folder name. Texts that differ keep different names."""
    safe = re.sub(r"[^\w.,=+-]+", "_", text)[:_LONGEST]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def _run_name(problem: str, method: str, overrides: Iterable[str]) -> str:
    given = settings(overrides)
    return _safe(f"{given.get('problem.name', given.get('problem._target_', problem))}-{method}")


def _job_name(overrides: Iterable[str], constant: Iterable[str]) -> str:
    """What sets a job apart. It holds no job number, so that a sweep can be extended in its folder."""
    varied = {key: value for key, value in settings(overrides).items() if key not in constant}
    plain = [varied.pop(key) for key in ("problem", "problem.name", "method") if key in varied]
    return _safe(
        ",".join([*plain, *(f"{key.removeprefix('method.')}={value}" for key, value in varied.items())]) or "job"
    )


def register_resolvers() -> None:
    """Make the names available to ``conf/config.yaml``."""
    OmegaConf.register_new_resolver("run_name", _run_name, replace=True)
    OmegaConf.register_new_resolver("job_name", _job_name, replace=True)
