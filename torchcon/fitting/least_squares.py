"""``least_squares``: a solve of a sum of squares, and then the uncertainty of its solution."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves, rows_of, tensors_of
from torchcon.core.host import isolated, outside_compilation
from torchcon.core.memory import TooLargeError
from torchcon.core.options import require_between
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.residuals import DeclaredSquares
from torchcon.fitting.fit import LISTED, Fit
from torchcon.fitting.losses import Loss
from torchcon.fitting.uncertainty import Solution, spread_at
from torchcon.model.inputs import read_bounds, read_params, read_start
from torchcon.model.modules import module_as_variables
from torchcon.problem import Problem
from torchcon.result import Result
from torchcon.solve import solve
from torchcon.solver.transforms import is_transformed

_FROM_SCIPY = {
    "bounds": "Give lower and upper.",
    "sigma": "Divide the residuals by it.",
    "absolute_sigma": "Give noise=1.",
    "args": "Give params.",
    "jac": "The Jacobian is found for you.",
}


@outside_compilation
def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    noise: float | None = None,
    observations: int | Tensor | None = None,
    params: Any = None,
    batched: bool = False,
    **options: Any,
) -> Fit:
    """Minimise the sum of the squares of ``residual(x)``, and estimate the standard errors of x.

    Args:
        residual: returns the model less the data: a real or complex tensor of any shape, or a list or dict of them.
        x0: the start, as for ``solve``.
        equality (default None): as in ``Problem``.
        inequality (default None): as in ``Problem``.
        lower (default None): as in ``Problem``.
        upper (default None): as in ``Problem``.
        loss (default "linear"): the plain square, or for data with outliers ``"huber"``, ``"soft_l1"`` or ``"cauchy"``.
        f_scale (default 1.0): the size of a residual from which on such a loss grows more slowly than the square.
        noise (default None): the standard deviation of a residual, if it is known. It is 1 if each has been divided by
            its own. None estimates it from the residuals.
        observations (default None): how many real residuals count, in each row, if you have set those of missing data
            to zero. None means all.
        params (default None): as for ``solve``.
        batched (default False): as for ``solve``.
        options: the other arguments and the options of ``solve``.

    Returns:
        A ``Fit``. Check its ``success`` or ``status``.

    Raises:
        TypeError: if ``residual`` is no function, or returns anything but tensors; and as ``solve`` does.
        ValueError: for an unknown loss, or no residuals; and as ``solve`` does.
    """
    started, own_loss = time.perf_counter(), Loss(loss, f_scale)
    if not callable(residual):
        raise TypeError(f"residual must be a function of x, not {type(residual).__name__}.")
    for name in _FROM_SCIPY.keys() & options.keys():
        raise TypeError(f"least_squares has no argument {name}. {_FROM_SCIPY[name]}")
    if noise is not None:
        require_between("noise", noise, 0)
    problem, x0 = module_as_variables(Problem(residual, equality, inequality, lower, upper), x0)
    assert problem.objective is not None
    problem = replace(problem, objective=DeclaredSquares(problem.objective, own_loss))
    result = solve(problem, x0, params=params, batched=batched, **options)
    if is_transformed():
        return _without_errors(Fit(**vars(result)), "Under torch.func and in forward mode, none is computed.")
    is_tracking = torch.is_grad_enabled() and result.objective.requires_grad
    with isolated(result.x, params), torch.set_grad_enabled(is_tracking):
        fit = _fit(result, problem, own_loss, noise, observations, params, batched)
    return replace(fit, time=time.perf_counter() - started)


def _fit(
    result: Result, problem: Problem, loss: Loss, noise: float | None, observations: Any, params: Any, batched: bool
) -> Fit:
    variables, x = read_start(result.x, batched)
    params, batch = read_params(params, x, batched), result.objective.shape

    def flat(layout: Layout, tree: Any) -> Tensor:
        return layout.flatten(tree, x, batch).reshape(len(x), layout.size)

    with torch.no_grad():
        bounds = read_bounds(problem.lower, problem.upper, variables, x, batched)
        plain = None if params is None else map_leaves(Tensor.detach, params)
        analysis = Analysis(problem, variables, x, plain, bounds)
    residuals = _residuals(analysis, flat(variables, result.x), params)
    fit = Fit(**vars(result), residuals=residuals if batched else rows_of(residuals, 0))

    with torch.no_grad():
        equality, inequality = (analysis.functions.layouts[role] for role in ("equality", "inequality"))
        multipliers = torch.cat([flat(equality, result.eq_multipliers), flat(inequality, result.ineq_multipliers)], 1)
        of_bounds = flat(variables, result.lower_multipliers) + flat(variables, result.upper_multipliers)
        try:
            spread = spread_at(analysis, plain, Solution(x, *bounds, multipliers, of_bounds))
        except TooLargeError as error:
            warnings.warn(f"torchcon: this fit is too large for standard errors. {error}", stacklevel=4)
            return _without_errors(fit, str(error))
        parts = [each.reshape(len(x), -1) for each in tensors_of(residuals)]
        count = _counted(parts, observations)
        freedom = count - spread.inverse.rank
        variance = loss.variance(parts, freedom, count) if noise is None else spread.variance * noise**2
        spread = spread.replace(variance=variance.where(torch.as_tensor(result.success, device=x.device), torch.nan))
        errors = spread.standard_errors().to(x.dtype)

    messages = list(result.message) if batched else [str(result.message)]
    is_open = spread.inverse.diagonal().isinf() & errors.isinf()
    for row in errors.isinf().any(1).nonzero().flatten().tolist():
        messages[row] += _about_infinite_errors(variables, is_open[row], int(count[row]), bool(variance[row].isinf()))
    return replace(
        fit,
        message=messages if batched else messages[0],
        standard_errors=variables.unflatten(errors if batched else errors[0]),
        degrees_of_freedom=freedom if batched else int(freedom),
        _spread=spread,
    )


def _about_infinite_errors(variables: Layout, is_open: Tensor, count: int, lacks_noise: bool) -> str:
    places = is_open.nonzero().flatten().tolist()
    names = ", ".join(map(variables.label, places[:LISTED])) + f" and {len(places) - LISTED:,} more" * (
        len(places) > LISTED
    )
    remedy = "Give noise, or return a residual for each datum and not their sum."
    return (
        f" The data do not determine {names}." * bool(places)
        + f" Its {count} residuals do not show the noise. {remedy}" * lacks_noise
    )


def _residuals(analysis: Analysis, x: Tensor, params: Any) -> Any:
    """The user's structure, with a batch dimension. ``Autograd.apply`` maps functions of one real vector."""
    outputs = []

    def flat(x: Tensor, params: Any) -> Tensor:
        outputs.append(analysis.functions.call("objective", x, params, square=None))
        parts = (
            torch.view_as_real(each.resolve_conj()) if each.is_complex() else each for each in tensors_of(outputs[-1])
        )
        return torch.cat([each.reshape(-1) for each in parts])

    values = analysis.autograd.apply(flat, x, params)
    pieces = iter(values.split([each.numel() * (1 + each.is_complex()) for _, each in leaves(outputs[0])], 1))

    def shaped(like: Tensor) -> Tensor:
        piece = next(pieces)
        return (torch.complex(piece[:, ::2], piece[:, 1::2]) if like.is_complex() else piece).reshape(
            len(x), *like.shape
        )

    return map_leaves(shaped, outputs[0])


def _counted(parts: list[Tensor], observations: Any) -> Tensor:
    """The number of real residuals in each row."""
    total, rows = sum(each.shape[1] * (1 + each.is_complex()) for each in parts), len(parts[0])
    count = torch.as_tensor(total if observations is None else observations, device=parts[0].device)
    if count.shape not in ((), (rows,)) or bool(((count < 0) | (count > total) | (count != count.long())).any()):
        raise ValueError(f"observations must be a count of at most the {total} residuals, or one such for each row.")
    return count.long().expand(rows)


def _without_errors(fit: Fit, reason: str) -> Fit:
    errors = map_leaves(lambda leaf: torch.full_like(leaf, torch.nan), fit.x)
    freedom = torch.zeros_like(fit.status) if isinstance(fit.status, Tensor) else 0
    return replace(fit, standard_errors=errors, degrees_of_freedom=freedom, notes=f"{fit.notes}\n{reason}")
