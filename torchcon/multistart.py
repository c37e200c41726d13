"""Many starts as one batch."""

from dataclasses import dataclass
from typing import Any

import torch

from torchcon.batch.tensors import infinity_norm
from torchcon.core.host import outside_compilation
from torchcon.core.options import require_between, require_count
from torchcon.model.build import typical_sizes
from torchcon.model.inputs import read_bounds, read_start, repeated_params
from torchcon.model.modules import module_as_variables
from torchcon.problem import Problem
from torchcon.result import Result
from torchcon.solve import solve


@dataclass(frozen=True, eq=False, repr=False)
class Multistart:
    """What ``multistart`` returns.

    Attributes:
        best: the lowest solution, or the least infeasible point if no start converged.
        distinct: one result for each local solution, lowest first.
        counts: how many starts reached each of those.
        all: the whole batch, with one row for each start.
    """

    best: Result
    distinct: list[Result]
    counts: list[int]
    all: Result

    def __repr__(self) -> str:
        pairs = list(zip(self.distinct, self.counts, strict=True))
        lines = [f"  objective {result.objective.item():.10g}, from {count} starts" for result, count in pairs[:10]]
        return "\n".join([f"Multistart: {len(pairs)} distinct solutions from {len(self.all.objective)} starts", *lines])


@outside_compilation
def multistart(
    problem: Problem,
    x0: Any,
    *,
    starts: int = 64,
    seed: int = 0,
    spread: float = 1.0,
    resolution: float = 1e-3,
    params: Any = None,
    **options: Any,
) -> Multistart:
    """Solve from ``x0`` and from ``starts - 1`` random points.

    A variable with two bounds is drawn uniformly between them, and any other from a normal distribution around x0.

    Args:
        problem: the functions and bounds.
        x0: the first start, and the centre of the others.
        starts (default 64): the number of starts, including ``x0``.
        seed (default 0): the seed of the random starts. The global generator is not touched.
        spread (default 1.0): the normal distribution's deviation, relative to the greater of ``|x0|`` and the
            variable's typical size.
        resolution (default 0.001): solutions this close, in the same relative terms, count as one.
        params (default None): the parameters of one instance, which all the starts share.
        options: further arguments of ``solve``, such as ``method``.

    Returns:
        A ``Multistart`` with the best solution and all the distinct ones.

    Raises:
        ValueError: for a count or a size outside its range; and whatever ``solve`` raises.
    """
    require_count("starts", starts, 1)
    require_count("seed", seed)
    require_between("spread", spread, 0)
    require_between("resolution", resolution, 0)
    problem, x0 = module_as_variables(problem, x0)
    layout, x = read_start(x0, False)
    lower, upper = read_bounds(problem.lower, problem.upper, layout, x, False)
    generator, shape = torch.Generator().manual_seed(seed), (starts - 1, layout.size)
    uniform, normal = (
        draw(shape, generator=generator, dtype=x.dtype, device="cpu").to(x) for draw in (torch.rand, torch.randn)
    )
    sizes = typical_sizes(problem, x0, params, options.get("x_scale"))
    around = x + spread * x.abs().maximum(sizes) * normal
    around = torch.where(around < lower, 2 * lower - around, torch.where(around > upper, 2 * upper - around, around))
    drawn = torch.cat([x, torch.where((upper - lower).isfinite(), torch.lerp(lower, upper, uniform), around)])
    if params is not None:
        params = repeated_params(params, x, starts)
    result = solve(problem, layout.unflatten(drawn), params=params, batched=True, **options)

    points, objectives = layout.flatten(result.x, x, (starts,)).detach(), result.objective.detach()
    remaining = objectives.argsort(stable=True)
    remaining = remaining[torch.as_tensor(result.success)[remaining]]
    distinct, counts = [], []
    while len(remaining):
        leader = points[remaining[0]]
        same = infinity_norm((points[remaining] - leader) / leader.abs().maximum(sizes)) <= resolution
        distinct.append(result.row(int(remaining[0])))
        counts.append(int(same.sum()))
        remaining = remaining[~same]
    best = distinct[0] if distinct else result.row(int(result.feasibility.nan_to_num(torch.inf).argmin()))
    return Multistart(best, distinct, counts, result)
