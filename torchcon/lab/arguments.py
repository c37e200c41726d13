"""Checks the command line before Hydra starts, so that a slip gets a short message."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra._internal.utils import get_args_parser
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, OverrideType
from hydra.errors import HydraException

from torchcon.core.options import unknown
from torchcon.lab.globs import matching_names
from torchcon.lab.instance import as_dict, loaded_target, parameters_of
from torchcon.lab.user_configs import UsageError, read_config, search_path

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"
"""The shipped configs: inside the package in a wheel, and beside it in a checkout."""

_GROUPS = ("problem", "method", "experiment")
_PLAIN = (bool, int, float, str, type(None))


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
    checked = _with_names(checked, overrides, chosen) if is_sweep else checked
    return [*flags, *checked, *added, unnamed]


def _swept(experiment: dict[str, Any]) -> dict[str, Any]:
    return ((experiment.get("hydra") or {}).get("sweeper") or {}).get("params") or {}


def _with_names(texts: list[str], overrides: list[Override], chosen: dict[str, list[dict[str, Any]]]) -> list[str]:
    """The ``texts``, with the names that a glob matches in its place. The glob may be an experiment's."""
    own = [f"{key}={value}" for experiment in chosen["experiment"] for key, value in _swept(experiment).items()]
    given = {each.key_or_group: each for each in [*OverridesParser.create().parse_overrides(own), *overrides]}
    configs = [*chosen["problem"], *(each.get("problem", {}) for each in chosen["experiment"])]
    for key, override in given.items():
        if isinstance(override.value(), Glob) and key not in _GROUPS and "/" not in key:
            keys = [text.partition("=")[0] for text in [*texts, *own]]
            spelled = next(each for each in keys if each.lstrip("+") == key)
            others = (text for text, each in zip(texts, keys, strict=False) if each != spelled)
            texts = [f"{spelled}={matching_names(override, configs, overrides)}", *others]
    return texts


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
        chosen[group] = [_load(files[name]) if name in files else _of_target(group, name, files) for name in names]
    return chosen


def _of_target(group: str, name: str, files: Iterable[str]) -> dict[str, Any]:
    """A dotted name, such as ``my_file.Mine``, stands for a config with that target and its defaults."""
    if group == "experiment" or "." not in name or name.endswith(".yaml"):
        raise UsageError(unknown(group, name, files))
    defaults = {key: each.default for key, each in parameters_of(loaded_target(group, name)).items()}
    config = {"_target_": name} | {key: each for key, each in defaults.items() if type(each) in _PLAIN}
    ConfigStore.instance().store(name, config, group)
    return config


def _checked(override: Override, chosen: dict[str, list[dict[str, Any]]]) -> str:
    text, (head, _, rest) = str(override.input_line), override.key_or_group.partition(".")
    if override.type != OverrideType.CHANGE or head.split("/")[0] == "hydra":
        return text
    if head == "experiment":
        return f"+{text}"
    if head in ("method", "problem") and rest:
        keys = dict.fromkeys(key for config in chosen[head] for key in config)
        # A config that extends another, or names the user's own code, may have keys that are not listed.
        open_ended = "defaults" in keys or not all(
            str(each.get("_target_")).startswith("torchcon.") for each in chosen[head]
        )
        if rest.split(".")[0] not in keys and not open_ended:
            raise UsageError(unknown(f"{head} option", rest, (key for key in keys if key != "_target_")))
        return f"++{text}"
    keys = dict.fromkeys([*_GROUPS, *(key for config in chosen[""] + chosen["experiment"] for key in config)])
    if head not in keys:
        options = [f"method.{key}" for config in chosen["method"] for key in config if key == head]
        raise UsageError(unknown("key", head, sorted({*options, *keys} - {"defaults", "hydra"})))
    return text
