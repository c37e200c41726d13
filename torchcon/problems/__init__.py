"""The named test problems: ``get("hs71")`` gives the problem, its start and its known solution."""

from torchcon.options import require_choice
from torchcon.problems.example import Example
from torchcon.problems.hock_schittkowski import HOCK_SCHITTKOWSKI
from torchcon.problems.papers import PAPERS
from torchcon.problems.truss import TRUSS

LIBRARY: dict[str, Example] = PAPERS | HOCK_SCHITTKOWSKI | {"truss": TRUSS}


def get(name: str) -> Example:
    """The library's problem of that name."""
    require_choice("problem", name, LIBRARY)
    return LIBRARY[name]


__all__ = ["LIBRARY", "Example", "get"]
