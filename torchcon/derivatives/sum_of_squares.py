"""What the analysis of a problem finds about a sum of squares on the tensor path."""

from typing import Any

from torch import Tensor

from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.derivatives.residuals import DeclaredSquares, Objective, ResidualDerivatives
from torchcon.trace.squares import Square, SquaresOnTape
from torchcon.trace.tape import Untraceable

_FEW_VARIABLES = 50
"""Up to so many, no pattern is looked for."""


class SumOfSquares:
    """The residuals come from the tape, unless the objective declares them."""

    def __init__(self, analysis: Analysis) -> None:
        """It raises ``Untraceable`` if there are none."""
        self._analysis, declared = analysis, analysis.functions.functions["objective"]
        self._is_declared = isinstance(declared, DeclaredSquares)
        objective = self._declared if self._is_declared else _on_tape(analysis)
        found: Any = analysis.once("residuals", dict)
        sample = analysis.probe[0], self.data(analysis.params, 1)
        self.derivatives = ResidualDerivatives(objective, *sample, analysis.tape.activations(), found)

    @staticmethod
    def of(analysis: Analysis) -> "SumOfSquares | None":
        """None unless the objective is one, with a residual that is not linear."""

        def is_one() -> bool:
            try:
                return SumOfSquares(analysis).derivatives.are_curved_and_weighted_positively(analysis.start)
            except UNDEFINED:
                return False

        return SumOfSquares(analysis) if analysis.once("is sum of squares", is_one) is True else None

    def data(self, params: Any, batch: int) -> Any:
        """What the ``derivatives`` take in place of the parameters."""
        return params if self._is_declared else self._analysis.inputs(params, batch) or None

    def colours(self) -> int | None:
        """The passes that the residuals' Jacobian takes, if it is sparse."""
        if self._analysis.start.shape[1] <= _FEW_VARIABLES:
            return None
        found = self._analysis.once("residual colours", lambda: self.derivatives.colours)
        return None if isinstance(found, Untraceable) else found

    def _declared(self, x: Tensor, params: Any, square: Square) -> Tensor:
        return self._analysis.functions.call("objective", x, params, square=square)


def _on_tape(analysis: Analysis) -> Objective:
    found = analysis.once("squares", lambda: SquaresOnTape(analysis.tape))
    if isinstance(found, Untraceable):
        raise found
    return lambda x, inputs, square: found([x, *(inputs or ())], square)
