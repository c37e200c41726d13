"""Tables for the terminal, the docs and papers."""

import re
from collections.abc import Callable, Iterable
from typing import Any

_MARKDOWN = re.compile(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])")
"""An underscore within a word means nothing there."""
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_LATEX = str.maketrans(
    {each: f"\\{each}" for each in "&%$#_{}"}
    | {each: f"\\text{name}{{}}" for each, name in _NAMED.items()}
    | {each: f"{{{each}}}" for each in "[]*"}
)


def markdown(rows: Iterable[dict[str, Any]], as_text: bool = False) -> str:
    """A Markdown table whose columns also line up as plain text. With ``as_text``, no cell is taken for markup."""
    head, *body = _lines(rows, lambda cell: _MARKDOWN.sub(r"\\\g<0>", cell) if as_text else cell)
    return "\n".join(f"| {' | '.join(line)} |" for line in [head, ["-" * len(name) for name in head], *body])


def latex(rows: Iterable[dict[str, Any]], is_long: bool = False) -> str:
    """It needs the package booktabs, and longtable if it may run over pages."""
    lines = _lines(rows, lambda cell: cell.translate(_LATEX))
    kind, (first, *others) = "longtable" if is_long else "tabular", (rf"{' & '.join(line)} \\" for line in lines)
    top = [
        rf"\begin{{{kind}}}{{l{'r' * (len(lines[0]) - 1)}}}",
        r"\toprule",
        first,
        r"\midrule",
        *[r"\endhead"] * is_long,
    ]
    return "\n".join([*top, *others, r"\bottomrule", rf"\end{{{kind}}}"])


def _lines(rows: Iterable[dict[str, Any]], escaped: Callable[[str], str]) -> list[list[str]]:
    """The head and the body, padded to the columns' widths."""
    rows = list(rows)
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([row.get(name, "") for name in names] for row in rows)]
    cells = [[escaped(" ".join(str(cell).split())) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [[cell.ljust(width) for cell, width in zip(line, widths, strict=True)] for line in cells]
