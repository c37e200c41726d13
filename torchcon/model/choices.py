"""What has been chosen for a solve. All the views of its model share one record."""

from dataclasses import dataclass

_GAUSS_NEWTON = "For a sum of squares, the curvature was that of Gauss and Newton, with damping."


@dataclass
class Choices:
    storage: str = ""
    method: str = ""
    """These two are sentences for ``result.notes``, on what ``auto`` chose and why."""
    later_storage: str = ""
    """The matrices that follow a first try without any."""
    is_lifted: bool = False
    """Whether the matrices are those of the problem with variables for its narrow maps."""
    takes_gauss_newton: bool = False

    def notes(self) -> list[str]:
        return [each for each in (self.storage, self.method, _GAUSS_NEWTON * self.takes_gauss_newton) if each]
