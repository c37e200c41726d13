"""The model through which a solution at a kink is differentiated."""

from typing import Any

import torch

from torchcon.batch.layout import Layout, map_leaves
from torchcon.derivatives.captured import find_captured
from torchcon.derivatives.replay import widened
from torchcon.driver.rewritten import Solved
from torchcon.kinks.local import local_parameters, local_problem
from torchcon.kinks.rewriting import as_parameters
from torchcon.model.torch_model import TorchModel


def local_model(
    model: TorchModel, solved: Solved, inputs: tuple[Any, Any], codegen: bool | str
) -> tuple[TorchModel, tuple[Any, Any]]:
    """The model of the ``solved`` rows, and its parameters and bounds, which stay joined to the user's ``inputs``."""
    (rewriting, rows, certificate), analysis, (params, bounds) = solved, model.analysis, inputs
    x, program, captured = certificate.verdict.x, rewriting.program, []
    given = [widened(each[rows]) for each in analysis.inputs_among(params)]
    lower, upper = (each[rows].double() for each in bounds)
    with torch.no_grad():
        if analysis.captures_gradient:
            first, own = (
                map_leaves(lambda leaf: leaf if leaf is None else leaf[0], analysis.params),
                x[0].to(model.lower),
            )
            captured = find_captured(lambda: analysis.functions(own, first))
            program = analysis.program_with(captured)
        plain, limits = [each.detach() for each in given], (lower.detach(), upper.detach())
        extra = local_parameters(certificate, rewriting.scales(x, plain, *limits))
        problem = local_problem(rewriting, program, captured)
        local = TorchModel(
            problem, Layout("x", x, 1), x, limits, as_parameters(plain) | extra, model.meter, codegen and "auto"
        )
    return local.replace(rows=model.rows[rows]), (as_parameters(given) | extra, (lower, upper))
