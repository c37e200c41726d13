"""Catches functions whose autograd derivative is not their derivative, before they fake convergence."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves
from torchcon.batch.tensors import epsilon, infinity_norm, non_finite_to_zero, seeded_random_vector
from torchcon.derivatives.autograd import Autograd, backward
from torchcon.derivatives.functions import FlatFunctions

UNDEFINED = (ValueError, ArithmeticError, torch.linalg.LinAlgError)
"""What a function may raise away from its start."""
AGREEMENT = {torch.float64: 1e-7, torch.float32: 1e-2}
"""Two computations that differ by more than this, relatively, are taken to be of different functions."""
_REORDERING = 1000
"""Two calls at one point may differ by so many roundings."""
_SHORT_STEPS = (1e-1, 1e-3, 1e-6, 1e-9, 1e-12)


def agree(ours: Tensor, theirs: Tensor) -> bool:
    """Whether ``ours`` equals ``theirs`` wherever that is finite."""
    near = (ours - theirs).abs() <= AGREEMENT[theirs.dtype] * (
        1 + infinity_norm(non_finite_to_zero(theirs)).unsqueeze(-1)
    )
    return not bool((theirs.isfinite() & ~near).any())


def check_derivatives(
    functions: FlatFunctions, autograd: Autograd, x: Tensor, params: Any, lower: Tensor, upper: Tensor
) -> None:
    """Raise if a function is random, or if differences contradict autograd. The arguments hold one row.

    The check runs a little away from x, inside the bounds, since starts often lie on a kink. Rounding,
    curvature and kinks make differences of unlike lengths disagree with each other. So only an
    output on which they all agree, twice over, and against autograd, counts as wrong.
    """
    first, second = (autograd.values(x, params)[0] for _ in range(2))
    changed = (first - second).abs() > _REORDERING * epsilon(x) * first.abs()
    if changed.any():
        # A sum whose order varies changes by the rounding of its terms, which may be far larger than its value.
        probe, reach = probe_point(x, lower, upper, 0)
        slopes = (autograd.values(probe, params)[0] - first).abs() / infinity_norm(reach / x.abs().clamp_min(1))
        changed &= (first - second).abs() > _REORDERING * epsilon(x) * torch.maximum(slopes, slopes.median())
    if changed.any():
        raise ValueError(
            f"{functions.label(int(changed.nonzero()[0]))} gave two values at the same x, so it is random. "
            "Put modules in .eval() mode, and draw any random numbers outside the function."
        )
    _require_intact_graph(functions, "x", autograd, x, params, lower, upper)


def check_parameter_derivatives(functions: FlatFunctions, x: Tensor, params: Any, tracked: tuple[bool, ...]) -> None:
    """The same comparison with differences, in the ``tracked`` leaves of one instance's parameters."""
    chosen = [leaf for (_, leaf), wanted in zip(leaves(params), tracked, strict=True) if wanted]
    layout = Layout("params", chosen)

    def of_parameters(flat: Tensor, _: None) -> Tensor:
        moved, wanted = iter(layout.unflatten(flat)), iter(tracked)
        return functions(x[0], map_leaves(lambda leaf: next(moved) if next(wanted) else leaf, params))

    flat = layout.flatten(chosen, x).unsqueeze(0)
    endless = torch.full_like(flat, torch.inf)
    _require_intact_graph(functions, "params", Autograd(of_parameters, flat, None), flat, None, -endless, endless)


def _require_intact_graph(
    functions: FlatFunctions, name: str, autograd: Autograd, x: Tensor, params: Any, lower: Tensor, upper: Tensor
) -> None:
    wrong = _contradicted(autograd, x, params, lower, upper, 0)
    if wrong.any():
        wrong &= _contradicted(autograd, x, params, lower, upper, 2)
    if wrong.any():
        wrong &= ~_agrees_in_small_units(autograd, x, params, lower, upper)
    if wrong.any():
        raise ValueError(
            f"The gradient of {functions.label(int(wrong.nonzero()[0]))} in {name} does not match its values, so "
            f"the autograd graph is cut. Remove .item(), .detach(), float(), math or NumPy calls on {name}, and "
            "build vectors with torch.stack([...]), not torch.tensor([...]). eigh and cholesky read only half of a "
            "matrix, so give them (X + X.T) / 2. A call of torch.autograd.grad needs create_graph=True."
        )


def _agrees_in_small_units(autograd: Autograd, x: Tensor, params: Any, lower: Tensor, upper: Tensor) -> Tensor:
    """The outputs for which a much shorter difference confirms autograd. The variables' sizes are not yet known."""
    centre, reach = probe_point(x, lower, upper, 0, typical=(x == 0).to(x))
    direction, agrees = reach * seeded_random_vector(x, 1), x.new_zeros(autograd.outputs, dtype=torch.bool)
    with suppress(*UNDEFINED):
        for length in _SHORT_STEPS:
            ahead, behind = (centre.add(direction, alpha=sign * length) for sign in (1, -1))
            difference = autograd.values(ahead, params)[0] - autograd.values(behind, params)[0]
            differs = _comparison(autograd, centre, params, ahead - behind, difference, 0)
            agrees |= (difference != 0) & difference.isfinite() & ~differs(torch.zeros_like(difference))
    return agrees


def probe_point(
    x: Tensor, lower: Tensor, upper: Tensor, seed: int, typical: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """A point in general position near x, and how far around it the bounds leave room."""
    reach = x.abs().clamp_min_(typical).clamp_max_(upper - lower).mul_(0.01 if epsilon(x) < 1e-10 else 0.05)
    inside = lower.add(reach, alpha=2).clamp_min_(x).clamp_max_(upper.sub(reach, alpha=2))
    return inside.add_(reach * seeded_random_vector(x, seed)), reach


def _contradicted(autograd: Autograd, x: Tensor, params: Any, lower: Tensor, upper: Tensor, seed: int) -> Tensor:
    eps = epsilon(x)
    centre, reach = probe_point(x, lower, upper, seed)
    direction = reach * seeded_random_vector(x, seed + 1)
    steps = x.new_tensor([1.0, 0.37, 0.11]).unsqueeze(1) * (1e-3 if eps < 1e-10 else 0.3)

    def central(lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The differences over these lengths, and the values ahead."""
        points = centre.addcmul(torch.cat([lengths, -lengths]), direction).clamp_(lower, upper)
        repeated = None if params is None else map_leaves(lambda leaf: leaf.repeat_interleave(len(points), 0), params)
        ahead, behind = autograd.values(points, repeated).chunk(2)
        return (ahead - behind) / (2 * lengths), ahead

    try:
        first, ahead = central(steps[:1])
        is_wrong = _comparison(autograd, centre, params, direction, first[0], seed)
        doubt = 100 * eps * ahead[0].abs() / steps[0]
        if not (wrong := is_wrong(doubt)).any():
            return wrong
        differences = torch.cat([first, central(steps[1:])[0]])
    except UNDEFINED:  # Undefined here: nothing to compare.
        return x.new_zeros(autograd.outputs, dtype=torch.bool)
    return is_wrong(doubt + 20 * (differences.amax(0) - differences.amin(0)))


def _comparison(
    autograd: Autograd, x: Tensor, params: Any, direction: Tensor, difference: Tensor, seed: int
) -> Callable[[Tensor], Tensor]:
    """A function that tells which outputs' slopes differ from autograd's by more than a given doubt.

    Many outputs are checked in groups, so that the check never needs the whole Jacobian.
    """
    if autograd.outputs * x.numel() <= 2**20:
        return partial(_differs, difference, autograd.jacobian(x, params)[1][0] * direction)
    is_objective = torch.arange(autograd.outputs, device=x.device) == 0
    weights = seeded_random_vector(difference, seed) * torch.stack([is_objective, ~is_objective])
    with torch.enable_grad():
        leaf = x.detach().requires_grad_()
        values = autograd.values(leaf, params)
        terms = torch.cat([backward((values * each).sum(), leaf) * direction for each in weights])
    return lambda doubt: _differs(weights @ difference, terms, weights.abs() @ doubt)[(~is_objective).long()]


def _differs(difference: Tensor, terms: Tensor, doubt: Tensor) -> Tensor:
    allowed = doubt + (1e-5 if epsilon(terms) < 1e-10 else 1e-2) * terms.abs().sum(-1)
    return ((difference - terms.sum(-1)).abs() > allowed) & (difference != 0)
