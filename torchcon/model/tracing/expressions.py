"""A graph of scalar expressions, with its derivatives and its straight-line NumPy code."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchcon.model.tracing.tape import Untraceable

ZERO, ONE = 0, 1
FUNCTIONS = "abs acos asin atan cos cosh exp expm1 log log1p sign sin sinh sqrt tan tanh".split()
_TEMPLATES = {
    "add": "{} + {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "pow": "{} ** {}",
    "less": "{} < {}",
    "where": "np.where({}, {}, {})[()]",
    **{name: f"np.{name}({{}})" for name in FUNCTIONS},
    **{f"a{name}": f"np.arc{name}({{}})" for name in ("cos", "sin", "tan")},
}


class Graph:
    """Nodes are numbered in the order in which they can be computed, and equal expressions share one."""

    def __init__(self, limit: int) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._limit = limit
        self._gradients: dict[int, dict[int, int]] = {}
        self._inputs = 0
        self.constant(0.0)
        self.constant(1.0)

    def constant(self, value: float) -> int:
        return self._intern(("constant", float(value)))

    def variable(self, differentiated: bool) -> int:
        """The next input."""
        node = self._intern(("input", self._inputs))
        self._gradients[node] = {self._inputs: ONE} if differentiated else {}
        self._inputs += 1
        return node

    def apply(self, name: str, *operands: int) -> int:
        return self._intern((name, *operands))

    def add(self, a: int, b: int) -> int:
        return b if a == ZERO else a if b == ZERO else self._fold("add", a, b)

    def mul(self, a: int, b: int) -> int:
        return ZERO if a == ZERO or b == ZERO else b if a == ONE else a if b == ONE else self._fold("mul", a, b)

    def div(self, a: int, b: int) -> int:
        return a if b == ONE else self.apply("div", a, b)

    def scaled(self, factor: float, a: int) -> int:
        return self.mul(self.constant(factor), a)

    def sub(self, a: int, b: int) -> int:
        return self.add(a, self.scaled(-1, b))

    def pow(self, a: int, b: int) -> int:
        if self.nodes[b] == ("constant", 2.0):
            return self.mul(a, a)
        return ONE if b == ZERO else a if b == ONE else self.apply("pow", a, b)

    def gradients(self, outputs: Sequence[int]) -> list[dict[int, int]]:
        """For each output, its derivatives by input index, where they are not zero. Forward mode."""
        for node in self._needed(outputs):
            if node not in self._gradients:
                total: dict[int, int] = {}
                for position, operand in enumerate(self._operands(node)):
                    if self._gradients[operand]:
                        partial = self._partial(node, position)
                        for index, derivative in self._gradients[operand].items():
                            total[index] = self.add(total.get(index, ZERO), self.mul(partial, derivative))
                self._gradients[node] = {index: each for index, each in total.items() if each != ZERO}
        return [self._gradients[output] for output in outputs]

    def pullback(self, output: int, inputs: Sequence[int]) -> list[int]:
        """The derivatives of one output. Reverse mode."""
        self.gradients([output])
        adjoints = {output: ONE}
        for node in reversed(self._needed([output])):
            for position, operand in enumerate(self._operands(node)):
                if self._gradients[operand] and node in adjoints:
                    share = self.mul(adjoints[node], self._partial(node, position))
                    adjoints[operand] = self.add(adjoints.get(operand, ZERO), share)
        return [adjoints.get(node, ZERO) for node in inputs]

    def function(self, outputs: Sequence[int]) -> Callable[[Any], tuple[Any, ...]]:
        """Code that maps the inputs, NumPy scalars or arrays, to the outputs."""
        names: dict[str, Any] = {"np": np}
        lines = ["def evaluate(inputs):"]
        for node in self._needed(outputs):
            name, *rest = self.nodes[node]
            if name == "constant":
                names[f"v{node}"] = np.float64(rest[0])
            else:
                text = (
                    f"inputs[{rest[0]}]" if name == "input" else _TEMPLATES[name].format(*(f"v{each}" for each in rest))
                )
                lines.append(f" v{node} = {text}")
        exec("\n".join([*lines, f" return ({''.join(f'v{node}, ' for node in outputs)})"]), names)
        return names["evaluate"]

    def _intern(self, node: tuple[Any, ...]) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            if number > self._limit:
                raise Untraceable("it has too many scalar operations")
            self.nodes.append(node)
        return number

    def _fold(self, name: str, a: int, b: int) -> int:
        left, right = self.nodes[a], self.nodes[b]
        if left[0] == right[0] == "constant":
            return self.constant(left[1] + right[1] if name == "add" else left[1] * right[1])
        return self._intern((name, a, b) if a < b else (name, b, a))

    def _operands(self, node: int) -> tuple[int, ...]:
        return () if self.nodes[node][0] in ("constant", "input") else self.nodes[node][1:]

    def _needed(self, outputs: Sequence[int]) -> list[int]:
        found, pending = set(outputs), list(outputs)
        while pending:
            for operand in self._operands(pending.pop()):
                if operand not in found:
                    found.add(operand)
                    pending.append(operand)
        return sorted(found)

    def _unless_zero(self, test: int, usual: int, otherwise: int) -> int:
        """Like torch, this keeps ``0 * inf`` out of the derivatives of a power whose base or exponent is zero."""
        if self.nodes[test][0] == "constant":
            return otherwise if test == ZERO else usual
        return self.apply("where", self.apply("less", ZERO, self.apply("abs", test)), usual, otherwise)

    def _partial(self, node: int, position: int) -> int:
        """A node's derivative in one of its operands."""
        name, *operands = self.nodes[node]
        a, b = operands[0], operands[-1]
        match name:
            case "add":
                return ONE
            case "mul":
                return a if position else b
            case "div":
                return self.scaled(-1, self.div(node, b)) if position else self.div(ONE, b)
            case "pow" if position:
                return self.mul(node, self.apply("log", self._unless_zero(a, a, ONE)))
            case "pow":
                return self.mul(b, self.pow(a, self._unless_zero(b, self.sub(b, ONE), ZERO)))
            case "where":
                return self.apply("where", a, *((ONE, ZERO) if position == 1 else (ZERO, ONE))) if position else ZERO
            case "less" | "sign":
                return ZERO
            case "abs" | "sin" | "sinh" | "cosh":
                return self.apply({"abs": "sign", "sin": "cos", "sinh": "cosh", "cosh": "sinh"}[name], a)
            case "cos":
                return self.scaled(-1, self.apply("sin", a))
            case "exp" | "expm1":
                return self.apply("exp", a)
            case "log" | "log1p":
                return self.div(ONE, a if name == "log" else self.add(ONE, a))
            case "sqrt":
                return self.div(self.constant(0.5), node)
            case "tan" | "tanh":
                return self.add(ONE, self.scaled(1 if name == "tan" else -1, self.mul(node, node)))
            case "atan":
                return self.div(ONE, self.add(ONE, self.mul(a, a)))
            case _:
                sign = self.constant(1 if name == "asin" else -1)
                return self.div(sign, self.apply("sqrt", self.sub(ONE, self.mul(a, a))))
