"""The named test problems: ``get("hs71")`` gives the problem, its start and its known solution."""

from dataclasses import replace

from torchcon.core.options import require_choice
from torchcon.problems.example import Example
from torchcon.problems.hock_schittkowski import HOCK_SCHITTKOWSKI
from torchcon.problems.papers import PAPERS
from torchcon.problems.recipes import made_by
from torchcon.problems.truss import TRUSS


def get(name: str) -> Example:
    """One of the library's problems.

    Args:
        name: a key of ``LIBRARY``, such as ``"hs71"``.

    Returns:
        An ``Example``: the problem, its start and its known solution.

    Raises:
        ValueError: for an unknown name.
    """
    require_choice("problem", name, LIBRARY)
    return LIBRARY[name]


LIBRARY: dict[str, Example] = {
    name: replace(example, problem=made_by(example.problem, get, name))
    for name, example in (PAPERS | HOCK_SCHITTKOWSKI | {"truss": TRUSS}).items()
}

__all__ = ["LIBRARY", "Example", "get"]
