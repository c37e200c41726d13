"""Hydra's globs know only config files. These choose problems from a set, by name and size."""

from typing import Any

from hydra.core.override_parser.types import Glob, Override, Quote, QuotedString
from omegaconf import OmegaConf

from torchcon.lab.instance import as_dict, call_target, names_of
from torchcon.lab.user_configs import UsageError


def matching_names(glob: Override, configs: list[dict[str, Any]], overrides: list[Override]) -> str:
    """A choice in Hydra's syntax. The problem's ``configs`` are merged in their order, and then the ``overrides``."""
    limits = [str(each.input_line).lstrip("+") for each in overrides if each.key_or_group.startswith("problem.among.")]
    merged = OmegaConf.merge({"problem": {}}, *({"problem": each} for each in configs), OmegaConf.from_dotlist(limits))
    among, pattern = names_of(as_dict(merged.problem)), glob.value()
    assert isinstance(pattern, Glob)
    if glob.key_or_group != "problem.name" or among is None:
        raise UsageError(
            f"{glob.input_line} has nothing to match. A glob chooses among configs, or among the names of a set such "
            "as problem=cutest."
        )
    try:
        names = pattern.filter(call_target("problem.among", OmegaConf.create(among)))
    except (ImportError, TypeError, ValueError) as error:
        raise UsageError(str(error)) from None
    if not names:
        shown = (f"{name}={value}" for name, value in among.items() if name != "_target_" and value is not None)
        raise UsageError(f"{glob.input_line} matches no problem with {', '.join(shown)}.")
    quoted = (name if name.isidentifier() else QuotedString(name, Quote.single).with_quotes() for name in names)
    return f"choice({','.join(quoted)})"
