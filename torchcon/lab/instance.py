"""From a config to a solver and the arguments of its call."""

import copy
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, ListConfig, OmegaConf, open_dict
from torch import Tensor

from torchcon.batch.layout import map_leaves
from torchcon.core.options import require_between, require_choice, require_count, unknown
from torchcon.lab.store import load
from torchcon.lab.user_configs import UsageError
from torchcon.lab.verdict import Known
from torchcon.model.build import typical_sizes
from torchcon.model.inputs import read_start, repeated_params
from torchcon.model.modules import module_as_variables
from torchcon.problem import Problem
from torchcon.problems import Example
from torchcon.result import Result
from torchcon.solver.base import Solver

DTYPES = {"float64": torch.float64, "float32": torch.float32}
_EXTRAS = ("params", "batched", "optimum", "is_solved")


@dataclass
class Instance:
    problem: Problem
    x0: Any
    params: Any = None
    batched: bool = False
    warm_start: Result | None = None
    known: Known = field(default_factory=Known)


def make_solver(config: DictConfig) -> Solver[Any]:
    extra = {} if config.selection is None else {"selection": config.selection}
    solver = call_target("method", config.method, config.if_taken, **extra)
    if not isinstance(solver, Solver):
        raise UsageError(f"method._target_ must name a subclass of torchcon.Solver, not {config.method._target_}.")
    return solver


def read_dtype(config: DictConfig) -> torch.dtype:
    require_choice("dtype", config.dtype, DTYPES)
    return DTYPES[config.dtype]


def make_instance(config: DictConfig) -> Instance:
    """Call the problem's factory, and apply the config's start, batch, dtype and device."""
    problem = copy.deepcopy(config.problem)
    if names_of(as_dict(problem)):
        with open_dict(problem):
            del problem["among"]
    made, known = call_target("problem", problem), None
    if isinstance(made, Example):
        known = Known(made.objective, local_minima=made.local_objectives)
        made = made.problem, made.x0
    if not (isinstance(made, tuple) and len(made) in (2, 3) and isinstance(made[0], Problem)):
        raise UsageError(f"{config.problem._target_} must return (Problem, x0), not {type(made).__name__}.")
    extras = made[2] if len(made) == 3 else {}
    if not isinstance(extras, dict) or extras.keys() - set(_EXTRAS):
        raise UsageError(f"The third value of {config.problem._target_} must be a dict of {', '.join(_EXTRAS)}.")
    known = known or Known(extras.get("optimum"), extras.get("is_solved"))
    arguments = extras.get("params"), extras.get("batched", False)
    instance = Instance(*module_as_variables(made[0], made[1]), *arguments, known=known)
    start: Any = None
    if config.warm_start is not None:
        instance.warm_start = load(str(config.warm_start))
        start = instance.warm_start.x
    if config.x0 is not None:
        start = OmegaConf.to_container(config.x0) if OmegaConf.is_config(config.x0) else [config.x0]
    if start is not None:
        own, given = (read_start(each, instance.batched)[0] for each in (instance.x0, start))
        if own.shapes != given.shapes:
            source = "x0" if config.x0 is not None else "The x of warm_start"
            raise UsageError(f"{source} must be shaped like the problem's own start, which has {own.size} entries.")
        instance.x0 = start

    dtype, device = read_dtype(config), _read_device(config.device)
    layout, x = read_start(instance.x0, instance.batched)
    x = x.to(device, dtype)
    instance.params = map_leaves(lambda leaf: _moved(leaf, device, dtype), instance.params)
    lower, upper = (
        map_leaves(lambda leaf: _moved(leaf, device, dtype), bound) for bound in (made[0].lower, made[0].upper)
    )
    instance.problem = replace(instance.problem, lower=lower, upper=upper)
    if config.batch is not None:
        require_count("batch", config.batch, 1)
        require_between("spread", config.spread, 0)
        if instance.batched:
            raise UsageError("batch draws starts for one problem, but this problem is a batch already.")
        sizes = typical_sizes(instance.problem, layout.unflatten(x[0]), instance.params).maximum(x.abs())
        x = x + config.spread * sizes * torch.randn(config.batch, layout.size, dtype=dtype).to(device)
        if instance.params is not None:
            instance.params = repeated_params(instance.params, x[:1], config.batch)
        instance.batched = True
    instance.x0 = layout.unflatten(x if instance.batched else x[0])
    return instance


def names_of(problem: dict[str, Any]) -> dict[str, Any] | None:
    """The config of the function that lists the names of a set of problems, if there is one."""
    return among if isinstance(among := problem.get("among"), dict) and "_target_" in among else None


def call_target(group: str, config: DictConfig, if_taken: Sequence[str] = (), **extra: Any) -> Any:
    """Like Hydra's ``instantiate``, but the target's own exceptions arrive unwrapped."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        example = "my_file.make" if missing[0].endswith("_target_") else "..."
        raise UsageError(f"This {group} needs {missing[0]}={example}")
    if "_target_" not in config:
        raise UsageError(f"The {group}'s config has no _target_.")
    known = parameters_of(loaded_target(group, config._target_))
    target: Callable[..., Any] = instantiate(config, _partial_=True, _convert_="all", **extra)
    options = target.keywords  # type: ignore[attr-defined]
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in known.values()):
        for name in options.keys() - known.keys():
            if name in if_taken:
                del options[name]
                continue
            raise UsageError(unknown(f"{group} option", name, (key for key in known if key != "self")))
    return target()


def parameters_of(target: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target.__init__ if isinstance(target, type) else target).parameters  # type: ignore[misc]


def loaded_target(group: str, name: str) -> Any:
    try:
        return get_object(name)
    except (ImportError, ValueError) as error:
        module, _, member = name.rpartition(".")
        if module in sys.modules:
            own = (key for key, value in vars(sys.modules[module]).items() if callable(value))
            raise UsageError(unknown(f"{group} in {module}", member, own)) from None
        raise UsageError(
            f"Cannot load {group}._target_={name} ({error.__cause__ or error}). "
            "Write module.name, with module.py in the working folder."
        ) from None


def _read_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError):
        choices = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        raise UsageError(f"The device {name!r} is not available. Valid choices: {', '.join(choices)}.") from None


def _moved(leaf: Any, device: torch.device, dtype: torch.dtype) -> Any:
    if not isinstance(leaf, Tensor):
        return leaf
    return leaf.to(device, dtype if leaf.is_floating_point() else leaf.dtype)


def as_dict(config: DictConfig | ListConfig) -> dict[str, Any]:
    content = OmegaConf.to_container(config) if OmegaConf.is_config(config) else None
    return {str(key): value for key, value in content.items()} if isinstance(content, dict) else {}
