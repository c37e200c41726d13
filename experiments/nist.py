"""The nonlinear regressions of NIST's Statistical Reference Datasets, from both starts, beside SciPy.

    python experiments/nist.py FOLDER    # the folder of their .dat files

Each entry is the least number of digits that agree with the certified parameters, and with their standard deviations.
"""

import argparse
import ast
import math
import operator
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torchcon
from torchcon.lab.tables import markdown

OPERATORS: dict[Any, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
FUNCTIONS = {name: getattr(torch, name) for name in ("exp", "log", "sin", "cos", "arctan")}
CERTIFIED_DIGITS, OF_PARAMETERS, OF_DEVIATIONS = 11, 6, 4


class Regression(NamedTuple):
    formula: ast.expr
    """The model less the response."""
    data: dict[str, Tensor]
    starts: Tensor
    parameters: Tensor
    deviations: Tensor

    def residual(self, b: Tensor) -> Tensor:
        return evaluated(self.formula, {f"b{i + 1}": each for i, each in enumerate(b)} | self.data | {"pi": math.pi})


def evaluated(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(float(number) | int(number)):
            return number
        case ast.Name(name) if name in names:
            return names[name]
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            return OPERATORS[type(sign)](evaluated(operand, names))
        case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
            return OPERATORS[type(sign)](evaluated(left, names), evaluated(right, names))
        case ast.Call(ast.Name(name), [argument]) if name in FUNCTIONS:
            return FUNCTIONS[name](evaluated(argument, names))
    raise ValueError(f"its model has the unknown term {ast.unparse(node)}")


def read(path: Path) -> Regression:
    text = path.read_text("utf-8-sig")
    model = re.search(r"^\s*(y|log\[y\])\s*=(.+?)\+\s*e\s*$", text, re.MULTILINE | re.DOTALL)
    values = re.findall(r"^\s*b\d+\s*=(.+)$", text, re.MULTILINE)
    if not (model and values and "Data:" in text):
        raise ValueError("it lacks the model, the parameters or the data")
    formula = " ".join(f"({model[2]}) - {model[1]}".translate(str.maketrans("[]", "()")).split())
    head, *lines = text.rpartition("Data:")[2].splitlines()
    columns, table = (torch.from_numpy(np.loadtxt(each, ndmin=2)).T for each in (lines, values))
    data = dict(zip(head.split(), columns, strict=True))
    return Regression(ast.parse(formula, mode="eval").body, data, table[:2], table[2], table[3])


def digits(found: Any, certified: Tensor) -> float:
    error = float((torch.as_tensor(found) / certified - 1).abs().max().nan_to_num(1.0))
    return -math.log10(min(max(error, 10**-CERTIFIED_DIGITS), 1)) + 0.0


def fitted(regression: Regression, start: Tensor) -> dict[str, tuple[float, ...]]:
    """SciPy gets the exact Jacobian, and tolerances near the machine precision. A failure counts as no digits."""
    residual, parameters, deviations = regression.residual, regression.parameters, regression.deviations
    result = torchcon.solve(torchcon.Problem(lambda b: residual(b).square().sum()), start)
    fit = torchcon.least_squares(residual, start)
    peer = scipy.optimize.least_squares(
        lambda b: residual(torch.from_numpy(b)).numpy(),
        start.numpy(),
        lambda b: torch.func.jacfwd(residual)(torch.from_numpy(b)).numpy(),
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
        max_nfev=3000,
    )
    variances = np.square(np.linalg.pinv(peer.jac)).sum(1) * 2 * peer.cost / (len(peer.fun) - len(start))
    return {
        "solve": (digits(result.x, parameters) * bool(result.success),),
        "least_squares": (digits(fit.x, parameters) * bool(fit.success), digits(fit.standard_errors, deviations)),
        "SciPy": (digits(peer.x, parameters), digits(variances**0.5, deviations)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder, runs = parser.parse_args().folder, {}
    warnings.simplefilter("ignore")
    for path in sorted(folder.glob("*.[dD][aA][tT]")):
        try:
            regression = read(path)
            runs |= {(path.stem, i + 1): fitted(regression, start) for i, start in enumerate(regression.starts)}
        except (ValueError, SyntaxError) as error:
            parser.error(f"{path} cannot be read: {error}")
    if not runs:
        parser.error(f"{folder} holds no .dat file.")
    rows = [
        {"problem": name, "start": start} | {key: ", ".join(f"{each:.1f}" for each in own) for key, own in run.items()}
        for (name, start), run in runs.items()
    ]
    print(markdown(rows), "", sep="\n")
    for key in next(iter(runs.values())):
        located = [run[key] for run in runs.values() if run[key][0] >= OF_PARAMETERS]
        both = f", and {sum(own[-1] >= OF_DEVIATIONS for own in located)} also {OF_DEVIATIONS} of their deviations"
        share = f"{len(located)} of {len(runs)}"
        print(f"{key}: {share} have {OF_PARAMETERS} digits of the parameters{both * (key != 'solve')}.")


if __name__ == "__main__":
    main()
