"""Problems whose constraints are dependent, have no interior, or cannot be met."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings

from tests.truth import close, planted, randoms, seeds, vector
from torchcon import Problem, Status, solve

AUGMENTED = {"method": "interior_point", "barrier": "augmented"}
both_paths = pytest.mark.parametrize("codegen", [True, False])


@both_paths
@settings(max_examples=5)
@given(seeds)
def test_the_augmented_rule_finds_planted_kkt_points(codegen, seed):
    truth = planted(seed)
    result = solve(truth.problem, truth.x0, codegen=codegen, **AUGMENTED)
    assert result.success
    close(result.x, truth.x)


@pytest.mark.parametrize("options", [{}, AUGMENTED])
@pytest.mark.parametrize("pairs", [4, 200])
def test_the_projection_onto_complementary_pairs(pairs, options):
    """No pair of targets is positive twice, so the only local minimum is their positive part."""
    targets = randoms(1)(2, pairs)
    targets[1] = targets[1].where(targets[0] < 0, -targets[1].abs())
    problem = Problem(lambda x: (x - targets).square().sum(), lambda x: x[0] * x[1], lower=0)
    result = solve(problem, torch.ones_like(targets), **options)
    assert result.success
    close(result.x, targets.relu(), 1e-5)


@both_paths
def test_the_augmented_rule_ends_at_the_least_violation_of_two_discs_apart(codegen):
    centres = vector([-2, 0], [2, 0])
    problem = Problem(lambda x: x[1], inequality=lambda x: (x - centres).square().sum(1) - 1)
    result = solve(problem, vector(0.5, 1), codegen=codegen, **AUGMENTED)
    assert result.status == Status.INFEASIBLE
    close(result.x, [0, 0], 1e-3)


def test_a_hanging_chain_from_a_straight_start():
    """At the start the links' gradients are dependent. At rest, each link's slope exceeds the last by a constant."""
    links = 300
    length, places = 2 / links, np.arange(links) - (links - 1) / 2
    problem = Problem(
        lambda x: x[:, 1].mean(), lambda x: [x.diff(dim=0).square().sum(1) - length**2, x[0], x[-1] - vector(1, 0)]
    )
    result = solve(problem, torch.linspace(0, 1, links + 1, dtype=torch.float64)[:, None] * vector(1, 0))
    pull = scipy.optimize.brentq(lambda pull: length * np.cos(np.arctan(places / pull)).sum() - 1, 1, 1e4)
    assert result.success
    close(result.x[1:, 1], length * np.sin(np.arctan(places / pull)).cumsum(), 1e-4)


def test_an_infeasible_row_fares_in_a_batch_as_it_does_alone():
    """Its restarts go in waves, whose size depends on the other rows."""
    problem = Problem(lambda x, p: x.sum(), lambda x, p: x @ x - p)
    squares, x0 = vector(2, -1, 8, *[-2] * 70), vector(1, -2)
    together = solve(problem, x0.expand(len(squares), -1), params=squares, batched=True, codegen=True)
    alone = solve(problem, x0, params=squares[1], codegen=True)
    assert together.success.equal(squares > 0) and together.status[1] == alone.status == Status.INFEASIBLE
    close(together.x[:3], [[-1, -1], [0, 0], [-2, -2]], 1e-4)
    close(together.x[1], alone.x)


def test_a_long_chain_of_differences_from_zero():
    """The sizes that are guessed at zero are those of one link. The best force pushes, and from some time on brakes."""
    steps, price = 200, 0.335

    def dynamics(plan):
        x, v, force = plan.values()
        moves = x.diff(dim=0) - v[:-1] / steps - force / (2 * steps**2)
        return [moves, v.diff(dim=0) - force / steps, x[0], v[0] - vector(0.01, 0)]

    problem = Problem(
        lambda plan: price * plan["v"][-1].square().sum() - plan["x"][-1].square().sum(),
        dynamics,
        lambda plan: plan["force"].square().sum(1) - 1,
    )
    zero, switch = torch.zeros(steps + 1, 2, dtype=torch.float64), np.linspace(0, 1, 10_001)
    result = solve(problem, {"x": zero, "v": zero, "force": zero[1:]})
    assert result.success
    close(result.objective, min(price * (2 * switch - 0.99) ** 2 - (2 * switch - switch**2 - 0.49) ** 2), 1e-5)
