"""Catches functions whose autograd derivative is not their derivative, before they fake convergence."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves
from torchcon.batch.tensors import epsilon, infinity_norm, non_finite_to_zero
from torchcon.derivatives.autograd import Autograd
from torchcon.derivatives.differenced_slopes import Comparison, probe_point
from torchcon.derivatives.functions import ANOTHER_LIBRARY, FlatFunctions

AGREEMENT = {torch.float64: 1e-7, torch.float32: 1e-2}
"""Two computations that differ by more than this, relatively, are taken to be of different functions."""
MENDING_A_CUT = (
    "Remove .item(), .detach(), float(), math or NumPy calls on it, and build vectors with torch.stack([...]), not "
    "torch.tensor([...]). eigh and cholesky read only half of a matrix, so give them (X + X.T) / 2. A call of "
    "torch.autograd.grad needs create_graph=True. " + ANOTHER_LIBRARY
)
_FOR_A_BLACK_BOX = {False: 3e4, True: 3e2}
"""Its slopes are differences themselves, so only one that is off by a third counts as cut."""
_REORDERING = 1000
"""Two calls at one point may differ by so many roundings."""


def agree(ours: Tensor, theirs: Tensor) -> bool:
    """Whether ``ours`` equals ``theirs`` wherever that is finite."""
    near = (ours - theirs).abs() <= AGREEMENT[theirs.dtype] * (
        1 + infinity_norm(non_finite_to_zero(theirs)).unsqueeze(-1)
    )
    return not bool((theirs.isfinite() & ~near).any())


def check_derivatives(functions: FlatFunctions, around: Comparison, rows: Tensor | None = None) -> None:
    """Raise if a function is random, or if differences contradict autograd. ``rows`` are the points' in a batch."""
    autograd, x, params = around.autograd, around.x, around.params
    first, second = (autograd.values(x, params) for _ in range(2))
    changed = (first - second).abs() > _REORDERING * epsilon(x) * first.abs()
    if changed.any():
        # A sum whose order varies changes by the rounding of its terms, which may be far larger than its value.
        probe, reach = probe_point(x, around.lower, around.upper, 0)
        slopes = (autograd.values(probe, params) - first).abs() / (reach / x.abs().clamp_min(1)).amax(1, keepdim=True)
        changed &= (first - second).abs() > _REORDERING * epsilon(x) * slopes.maximum(slopes.median(1, True).values)
    if changed.any():
        raise ValueError(
            f"{_label(functions, changed, rows)} gave two values at the same x, so it is random. "
            "Put modules in .eval() mode, and draw any random numbers outside the function."
        )
    _require_intact_graph(functions, "x", around, rows)


def check_parameter_derivatives(functions: FlatFunctions, x: Tensor, params: Any, tracked: tuple[bool, ...]) -> None:
    """The same comparison with differences, in the ``tracked`` leaves of one instance's parameters."""
    chosen = [leaf for (_, leaf), wanted in zip(leaves(params), tracked, strict=True) if wanted]
    layout = Layout("params", chosen)

    def of_parameters(flat: Tensor, _: None) -> Tensor:
        moved, wanted = iter(layout.unflatten(flat)), iter(tracked)
        return functions(x[0], map_leaves(lambda leaf: next(moved) if next(wanted) else leaf, params))

    flat = layout.flatten(chosen, x).unsqueeze(0)
    endless = torch.full_like(flat, torch.inf)
    around = Comparison(Autograd(of_parameters, flat, None), flat, None, -endless, endless)
    _require_intact_graph(functions, "params", around, None)


def _require_intact_graph(functions: FlatFunctions, name: str, around: Comparison, rows: Tensor | None) -> None:
    if functions.has_black_box:
        around = replace(around, leniency=_FOR_A_BLACK_BOX[around.is_at_answer])
    if (wrong := around.contradicted()).any():
        raise ValueError(
            f"The gradient of {_label(functions, wrong, rows)} in {name} does not match its values"
            f"{' near the answer' * around.is_at_answer}, so the autograd graph is cut. {MENDING_A_CUT}"
        )


def _label(functions: FlatFunctions, is_faulty: Tensor, rows: Tensor | None) -> str:
    row, output = is_faulty.nonzero()[0].tolist()
    return functions.label(output) + ("" if rows is None else f" in row {int(rows[row])}")
