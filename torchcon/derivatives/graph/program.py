"""Some nodes of a graph as a function of a batch of inputs."""

from typing import Any

import numpy as np

from torchcon.derivatives.graph.compilation import compiled
from torchcon.derivatives.graph.interpreter import Instructions, interpret, run_rows


class Program:
    """Registers hold the inputs, then the constants, then intermediate values. All arithmetic is in float64."""

    def __init__(
        self, code: Instructions, constants: np.ndarray, registers: int, outputs: np.ndarray, is_compiled: bool
    ) -> None:
        self.code, self.constants, self.registers, self.outputs = code, constants, registers, outputs
        self.is_compiled = is_compiled
        if not is_compiled:
            self._listed = Instructions(*(column.tolist() for column in code))
            self._rest, self._outputs = [*constants, *[None] * (registers - len(constants))], outputs.tolist()

    def __len__(self) -> int:
        return len(self.code.op)

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        """The outputs as ``[batch, outputs]``, from parts that stand side by side as ``[batch, inputs]``."""
        inputs = np.concatenate(parts, 1, dtype=np.float64)
        if not self.is_compiled:
            return self._uncompiled(inputs)
        registers, results = np.empty(self.registers), np.empty((len(inputs), len(self.outputs)))
        registers[inputs.shape[1] :][: len(self.constants)] = self.constants
        compiled(run_rows)(self.code, registers, np.ascontiguousarray(inputs), self.outputs, results)
        return results

    def _uncompiled(self, inputs: np.ndarray) -> np.ndarray:
        """Each register holds a number, or an array with all the rows' numbers."""
        registers: Any = [*(inputs[0] if len(inputs) == 1 else inputs.T.copy()), *self._rest]
        with np.errstate(all="ignore"):
            interpret(self._listed, registers)
        if len(inputs) == 1:
            return np.array([[registers[output] for output in self._outputs]])
        results = np.empty((len(self._outputs), len(inputs)))
        for index, output in enumerate(self._outputs):
            results[index] = registers[output]
        return results.T
