"""The switch that every paper's method has."""

from typing import TypeVar

from torchcon.core.options import require_flag
from torchcon.driver.state import State
from torchcon.solver.base import Solver

S = TypeVar("S", bound=State)


class PaperMethod(Solver[S]):
    """A method from a paper, with safeguards that the paper lacks.

    Options:
        as_printed: True turns off every safeguard that changes an iterate, whatever the options
            ``scaling`` and ``safeguard`` say. What stays is the KKT check, the tests that end a hopeless run, and
            whatever is needed where the printed step is undefined.
    """

    as_printed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("as_printed", self.as_printed)

    @property
    def scales_variables(self) -> bool:
        return getattr(self, "scaling", True) and not self.as_printed

    def refuse_as_printed(self, contradicts: bool, what: str) -> None:
        """Raise a ``ValueError`` if ``as_printed`` is set and ``what`` the user also asked for ``contradicts`` it."""
        if self.as_printed and contradicts:
            raise ValueError(f"{what} is not in the paper, so it cannot go with as_printed=True.")
