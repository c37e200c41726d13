"""Writes options.md from the solvers' own defaults and docstrings: python docs/write_options.py"""

import dataclasses
import inspect
import re
from collections import defaultdict
from pathlib import Path

import torchcon

INTRODUCTION = """\
# Options

Pass an option to `solve`, as in `torchcon.solve(problem, x0, method="sqp", tol=1e-6)`, or to the method's class.
On the command line it is `method.tol=1e-6`. An option that can have no effect gives a warning.
A number in parentheses, such as (16), is an equation of [the method's paper](references.md), and
`help(torchcon.SafeguardedALM)` and its like define the symbols.
`python docs/write_options.py` writes this page from the code, and a test keeps the two equal.
"""
ARGUMENT = re.compile(r"^    (\w+) \(default (.*?)\): (.*(?:\n        .*)*)", re.MULTILINE)


def arguments(documented: object) -> list[tuple[str, str, str]]:
    """The name, default and meaning of each argument that has a default."""
    entries = ARGUMENT.findall(inspect.getdoc(documented) or "")
    return [(name, _quoted(default), " ".join(text.replace("``", "`").split())) for name, default, text in entries]


def _quoted(default: str) -> str:
    return default.replace("'", '"').replace("1000000000000.0", "1e12")


def table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in [header, *rows]]
    return "\n".join([f"## {title}\n", lines[0], "|---" * len(header) + "|", *lines[1:], ""])


def _sentence(text: str) -> str:
    return text if re.match(r"\w+[(.]", text) else text[0].upper() + text[1:]


def _defaults(methods: dict[str, list[str]]) -> str:
    """An option's defaults with their methods. The methods of a nearly universal default are not listed."""
    groups = sorted(methods.items(), key=lambda group: len(group[1]))
    parts = [f"`{default}` in {', '.join(names)}" for default, names in groups]
    if sum(map(len, methods.values())) == len(torchcon.METHODS):
        parts[-1] = f"`{groups[-1][0]}` in {'the others' if len(groups) > 1 else 'every method'}"
    elif len(others := set(torchcon.METHODS) - set(groups[0][1])) <= 2:
        parts[0] = f"`{groups[0][0]}` in every method but {' and '.join(sorted(others))}"
    return "; ".join(parts)


def page() -> str:
    users: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for method, kind in torchcon.METHODS.items():
        entries = arguments(kind)
        assert [name for name, _, _ in entries] == [option.name for option in dataclasses.fields(kind)], method
        for name, default, text in entries:
            users[name, text][default].append(method)
    rows = [[f"`{name}`", _defaults(methods), _sentence(text)] for (name, text), methods in sorted(users.items())]
    header, sections = ["option", "default", "meaning"], [INTRODUCTION]
    sections.append(table("The methods", header, rows))
    for call in (
        torchcon.solve,
        torchcon.ConstrainedLoss,
        torchcon.multistart,
        torchcon.continuation,
        torchcon.diagnose,
    ):
        rows = [[f"`{name}`", f"`{default}`", _sentence(text)] for name, default, text in arguments(call)]
        sections.append(table(f"`{call.__name__}`", header, rows))
    return "\n".join(sections)


if __name__ == "__main__":
    Path(__file__).with_name("options.md").write_text(page())
