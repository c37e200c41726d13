"""Reads the user's config folder as people save it, and hands Hydra a clean copy."""

import atexit
import codecs
import re
import shutil
import tempfile
from pathlib import Path

import yaml
from omegaconf import OmegaConf

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class UsageError(ValueError):
    """A mistake on the command line or in a config."""


def clean_copy(folder: Path, shipped: Path) -> Path:
    """A temporary copy of the folder's configs in plain UTF-8. Raises if one cannot be read, or would be ignored."""
    if not folder.is_dir():
        raise UsageError(f"The config folder {folder} does not exist.")
    copy = Path(tempfile.mkdtemp(prefix="torchcon-conf-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    if folder.resolve() == shipped:
        return copy
    for path in sorted(folder.rglob("*.yaml")):
        relative = path.relative_to(folder)
        # A run's own records are no configs, and neither is anything hidden.
        if relative.parts[0] == "outputs" or any(part.startswith(".") for part in relative.parts):
            continue
        if (shipped / relative).exists():
            raise UsageError(f"{path} has the name of a config that torchcon ships, so it would be ignored. Rename it.")
        (copy / relative).parent.mkdir(parents=True, exist_ok=True)
        text = read_config(path)
        # Hydra sees a package line only at the very top, and an experiment without one would change nothing.
        header = re.search(r"^\s*#\s*@package\s+\S+", text, re.MULTILINE)
        if header or relative.parent == Path("experiment"):
            text = f"{header[0].strip() if header else '# @package _global_'}\n{text}"
        (copy / relative).write_text(text, encoding="utf-8")
    return copy


def read_config(path: Path) -> str:
    """The file's text, with Unix line ends and no byte-order mark. Raises unless it is a YAML mapping."""
    raw = path.read_bytes()
    try:
        text = raw.decode(next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig"))
    except UnicodeDecodeError as error:
        number = raw[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}, line {number}: the text is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise UsageError(f"{path} seems to be UTF-16 without a byte-order mark. Save the file as UTF-8.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    for number, line in enumerate(text.split("\n"), 1):
        if strange := [
            character for character in line.partition("#")[0] if character in "\xa0\u2212\u200b\u201c\u201d"
        ]:
            raise UsageError(
                f"{path}, line {number}: retype the character {strange[0]!a}, which a word processor put there."
            )
    try:
        is_mapping = isinstance(yaml.safe_load(text), dict | None) and OmegaConf.create(text) is not None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        has_tab = mark is not None and "\t" in [*text.split("\n"), ""][mark.line]
        cause = "YAML allows no tab here. Use spaces" if has_tab else getattr(error, "problem", error)
        raise UsageError(f"{path}{where}: {cause}.") from None
    if not is_mapping:
        raise UsageError(f"{path} must hold lines of the form 'key: value', with a space after the colon.")
    return text
