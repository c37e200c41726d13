"""Lets Hydra read the user's config folder where it lies, as people save their files."""

import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, OmegaConf

_PACKAGE_LINE = re.compile(r"^\W*?#\s*@package\s+(\S+)", re.MULTILINE)


class UsageError(ValueError):
    """A mistake on the command line or in a config."""


class UserConfigSource(FileConfigSource):
    """Hydra's own source reads only UTF-8, and would let an experiment without a package line change nothing."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        if not (path := Path(self.path, self._normalize_file_name(config_path))).exists():
            raise ConfigLoadError(f"Config not found : {path}")
        config, package = read_config(path)
        package = package or ("_global_" if Path(config_path).parent == Path("experiment") else None)
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, {"package": package})


def search_path(folder: Path, shipped: Path) -> str:
    """The override that adds the folder, also on another machine. Raises if one of its configs would be ignored."""
    if not folder.is_dir():
        raise UsageError(f"The config folder {folder} does not exist.")
    for relative in (path.relative_to(shipped) for path in shipped.rglob("*.yaml") if folder.resolve() != shipped):
        if (path := folder / relative).exists():
            raise UsageError(f"{path} has the name of a config that torchcon ships, so it would be ignored. Rename it.")
    Plugins.instance().register(UserConfigSource)
    place = QuotedString(f"{UserConfigSource.scheme()}://{folder.resolve()}", Quote.single)
    return f"hydra.searchpath=[{place.with_quotes()}]"


def read_config(path: Path) -> tuple[DictConfig, str | None]:
    """The file's mapping, and the package that a comment names."""
    try:
        reader: Any = yaml.reader.Reader(path.read_bytes())
        text = reader.buffer.removesuffix("\0")
        config = OmegaConf.create(text) if isinstance(yaml.safe_load(text), dict | None) else None
    except yaml.reader.ReaderError as error:
        raise UsageError(f"{path} is no UTF-8 text ({error.reason}). Save the file as UTF-8.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UsageError(f"{path}{line}: {error.problem}.") from None
    if not isinstance(config, DictConfig):
        raise UsageError(f"{path} must hold lines of the form 'key: value', with a space after the colon.")
    return config, found[1] if (found := _PACKAGE_LINE.search(text)) else None
