"""Rows that share the lanes of a register get the runs that they have alone."""

import math

import pytest
import torch

from tests.truth import close, randoms
from torchcon import Problem, Status, solve
from torchcon.methods.interior.compiled import runner
from torchcon.problems import LIBRARY, families

ROWS = 131
"""Enough for the lanes, and no multiple of their number."""


def both_ways(monkeypatch, *arguments, **options):
    in_lanes = solve(*arguments, **options)
    monkeypatch.setattr(runner, "ROWS_FOR_LANES", math.inf)
    monkeypatch.setattr(runner, "_OPERATIONS_FOR_LANES", math.inf)
    return in_lanes, solve(*arguments, **options)


def assert_same_runs(ours, theirs):
    """A few rows may part, since a fused multiply-add rounds differently, and some paths magnify that."""
    is_same = (ours.status == theirs.status) & (ours.iterations == theirs.iterations)
    for kind, counts in ours.evaluations.items():
        is_same &= counts == theirs.evaluations[kind]
    is_same &= (ours.objective - theirs.objective).abs() <= 1e-7 * (1 + theirs.objective.abs())
    for name in ("objective", "mu", "step_size", "hessian_shift"):
        a, b = (each.history[name][:, :2].nan_to_num() for each in (ours, theirs))
        is_same &= torch.isclose(a, b, rtol=1e-5, atol=1e-8).all(1)
    assert is_same.double().mean() > 0.95


@pytest.mark.parametrize("name", sorted(LIBRARY.keys() - {"hs27", "kanzow_steck"}))
def test_the_library_from_scattered_starts(name, monkeypatch):
    example = LIBRARY[name]
    starts = example.x0 + 0.2 * randoms(0)(ROWS, len(example.x0))
    ours, theirs = both_ways(
        monkeypatch, example.problem, starts, batched=True, codegen=True, max_iterations=60, review=False
    )
    assert_same_runs(ours, theirs)
    assert ours.success.double().mean() > 0.95


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("family", [families.varied_hs71(ROWS), families.robot_arm(ROWS), families.pendulum(10, ROWS)])
def test_the_families_cold_and_warm(family, is_warm, monkeypatch):
    problem, x0, arguments = family
    if is_warm:
        first = solve(problem, x0, **arguments)
        x0, arguments = first.x, arguments | {"params": 1.01 * arguments["params"], "warm_start": first}
    assert_same_runs(*both_ways(monkeypatch, problem, x0, **arguments))


def test_a_row_does_not_depend_on_its_neighbours():
    example, order = LIBRARY["hs100"], torch.randperm(ROWS, generator=torch.Generator().manual_seed(0))
    starts = example.x0 + 3 * randoms(0)(ROWS, 7)
    one, other = (
        solve(example.problem, each, batched=True, method="interior_point") for each in (starts, starts[order])
    )
    assert len(one.iterations.unique()) > 5 and one.x[order].equal(other.x)
    assert one.history["mu"][order].nan_to_num().equal(other.history["mu"].nan_to_num())


def test_weakly_active_and_fixed_variables_and_a_nan_row():
    p = randoms(0)(ROWS, 3).round().index_fill(0, torch.tensor([5]), torch.nan)
    upper = torch.where(randoms(1)(ROWS, 3) > 1, 0, torch.inf).double()
    result = solve(
        Problem(lambda x, p: (x - p).square().sum(), lower=0, upper=upper),
        0 * upper.clamp_max(1),
        params=p,
        batched=True,
    )
    assert result.status[5] == Status.NON_FINITE and result.success.sum() == ROWS - 1
    close(result.x[result.success], p.clamp_min(0).minimum(upper)[result.success], 1e-7)


@pytest.mark.parametrize("function", [torch.sin, torch.cos, torch.tanh])
def test_functions_over_many_scales(function):
    """The history's objective is the kernel's own value."""
    p = randoms(0)(1024, 1) * torch.logspace(-8, 8, 1024, dtype=torch.float64).unsqueeze(1)
    problem = Problem(
        lambda x, p: function(x[0]) + x[1] ** 2, lower=torch.cat([p, 0 * p], 1), upper=torch.cat([p, 0 * p + 1], 1)
    )
    result = solve(problem, torch.ones(1024, 2, dtype=torch.float64), params=p, batched=True, method="interior_point")
    x = result.history["x"][:, 0]
    assert x[:, 0].equal(p[:, 0])
    close(result.history["objective"][:, 0], function(x[:, 0]) + x[:, 1] ** 2, 4e-16)
