"""Tables for the terminal and the docs."""

from collections.abc import Iterable
from typing import Any


def markdown(rows: Iterable[dict[str, Any]]) -> str:
    """A Markdown table whose columns also line up as plain text."""
    cells = [{name: str(value) for name, value in row.items()} for row in rows]
    names = list(dict.fromkeys(name for row in cells for name in row))
    widths = {name: max(len(name), *(len(row.get(name, "")) for row in cells)) for name in names}
    lines = [{name: name for name in names}, {name: "-" * widths[name] for name in names}, *cells]
    return "\n".join("| " + " | ".join(row.get(name, "").ljust(widths[name]) for name in names) + " |" for row in lines)
