"""Checks the command line before Hydra starts, so that a slip gets a short message."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, OverrideType
from hydra.errors import HydraException

from torchcon.core.options import unknown
from torchcon.lab.instance import as_dict
from torchcon.lab.user_configs import UsageError, read_config, search_path

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"
"""The shipped configs: inside the package in a wheel, and beside it in a checkout."""

_GROUPS = ("problem", "method", "experiment")


def check_arguments(arguments: list[str]) -> list[str]:
    """The arguments to give Hydra, or a ``UsageError`` that lists the valid choices.

    Options of a method or problem are passed on as ``++key=value``. Hydra would otherwise end a whole
    sweep at the first job whose method lacks one of them.
    """
    parsed, strays = get_args_parser().parse_known_args(arguments)
    texts = [*parsed.overrides, *(stray for stray in strays if not stray.startswith("-"))]
    flags, folders, added = [argument for argument in arguments if argument not in texts], [CONF], []
    if parsed.config_dir:
        folders.append(Path(parsed.config_dir))
        # Given last, this takes the place of the user's folder, which Hydra would read in its own way.
        flags.append(f"--config-dir={CONF}")
        added.append(search_path(folders[-1], CONF))
    try:
        overrides = OverridesParser.create().parse_overrides(texts)
    except HydraException as error:
        raise UsageError(
            f"Cannot read {getattr(error, 'override', ' '.join(texts))!r}. Write key=value, such as "
            "method.tol=1e-6, and quote a value with spaces or brackets twice: \"key='a b'\"."
        ) from None
    if parsed.config_path or parsed.config_name:
        return [*flags, *texts, *added]

    chosen = _chosen_configs(overrides, folders)
    for experiment in chosen["experiment"]:
        _check_experiment(experiment, overrides, folders)
    is_sweep = parsed.multirun or "hydra.mode=MULTIRUN" in texts
    for override in overrides:
        if override.is_sweep_override() and not is_sweep:
            raise UsageError(f"{override.input_line} has several values. To sweep over them, add -m.")
    constant = [f"'{override.key_or_group}'" for override in overrides if not override.is_sweep_override()]
    unnamed = f"hydra.job.config.override_dirname.exclude_keys=[{','.join(constant)}]"
    swept = [key for experiment in chosen["experiment"] if is_sweep for key in _swept(experiment)]
    checked = [_in_place_of(swept, override, _checked(override, chosen)) for override in overrides]
    return [*flags, *checked, *added, unnamed]


def _swept(experiment: dict[str, Any]) -> dict[str, Any]:
    return ((experiment.get("hydra") or {}).get("sweeper") or {}).get("params") or {}


def _in_place_of(swept: list[str], override: Override, text: str) -> str:
    """The override's ``text``, spelled so that it replaces an experiment's values for the same key.

    Hydra takes ``key`` and ``++key`` for two keys, and would run each job once for every value of the experiment's.
    """
    given, _, values = text.partition("=")
    key = next((key for key in swept if key.lstrip("+") == given.lstrip("+")), given)
    if key == given:
        return text
    # Unlike a constant, a choice is not applied to the default method, which may lack the option.
    return f"{key}={values}" if override.is_sweep_override() else f"{key}=choice({values})"


def _check_experiment(experiment: dict[str, Any], given: list[Override], folders: list[Path]) -> None:
    """An experiment's own sweep and method options get the same checks as the command line."""
    texts = [f"{key}={value}" for key, value in _swept(experiment).items()]
    texts += [f"method.{key}=0" for key in experiment["method"]] if isinstance(experiment.get("method"), dict) else []
    own = OverridesParser.create().parse_overrides(texts)
    chosen = _chosen_configs([*own, *given], folders)
    for override in own:
        if override.key_or_group != "method._target_":
            _checked(override, chosen)


def _values(override: Override, choices: Iterable[str]) -> list[str]:
    if isinstance(pattern := override.value(), Glob):
        names = pattern.filter(list(choices))
        if not names:
            raise UsageError(f"{override.input_line} matches none of {', '.join(choices)}.")
        return names
    if override.is_sweep_override():
        return list(override.sweep_string_iterator()) if override.is_choice_sweep() else []
    return [] if override.is_delete() else [str(override.value())]


def _load(path: Path) -> dict[str, Any]:
    return as_dict(read_config(path)[0])


def _chosen_configs(overrides: list[Override], folders: list[Path]) -> dict[str, list[dict[str, Any]]]:
    """For each group, the configs that the run may use."""
    chosen: dict[str, list[dict[str, Any]]] = {"": [_load(CONF / "config.yaml")]}
    named = {override.key_or_group: override for override in overrides}
    defaults = {key: value for entry in chosen[""][0]["defaults"] if entry != "_self_" for key, value in entry.items()}
    for group in _GROUPS:
        files = {path.stem: path for folder in folders for path in sorted((folder / group).glob("*.yaml"))}
        if group in named:
            names = _values(named[group], files) or list(files)
        elif group == "experiment":
            names = []
        else:
            names = list(files) if "experiment" in named else [defaults[group]]
        for name in names:
            if name not in files:
                raise UsageError(unknown(group, name, files))
        chosen[group] = [_load(files[name]) for name in names]
    return chosen


def _checked(override: Override, chosen: dict[str, list[dict[str, Any]]]) -> str:
    text, (head, _, rest) = str(override.input_line), override.key_or_group.partition(".")
    if override.type != OverrideType.CHANGE or head.split("/")[0] == "hydra":
        return text
    if head == "experiment":
        return f"+{text}"
    if head in ("method", "problem") and rest:
        keys = dict.fromkeys(key for config in chosen[head] for key in config)
        # A config that extends another, or names the user's own code, may have keys that are not listed.
        open_ended = "defaults" in keys or any(config.get("_target_") == "???" for config in chosen[head])
        if rest.split(".")[0] not in keys and not open_ended:
            raise UsageError(unknown(f"{head} option", rest, (key for key in keys if key != "_target_")))
        return f"++{text}"
    keys = dict.fromkeys([*_GROUPS, *(key for config in chosen[""] + chosen["experiment"] for key in config)])
    if head not in keys:
        options = [f"method.{key}" for config in chosen["method"] for key in config if key == head]
        raise UsageError(unknown("key", head, sorted({*options, *keys} - {"defaults", "hydra"})))
    return text
