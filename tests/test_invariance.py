"""How a problem is written must not change its solution, and CONVERGED must survive an independent check."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings

from tests.truth import close, kkt_error, planted, randoms, seeds
from torchcon import Problem, solve

main_methods = pytest.mark.parametrize("method", ["auto", "interior_point", "sqp", "safeguarded_alm"])


@main_methods
@given(seeds)
def test_rescaling_permuting_and_duplicating_constraints(method, seed):
    truth, random = planted(seed, n=7, equalities=2, inequalities=3), randoms(seed)

    def rewritten(function, count):
        order = torch.cat([random(count).argsort(), random(count).argsort()[:2]])
        factors = 10 ** (1.5 * random(len(order))).clamp(-2, 4)
        return lambda x: factors * function(x)[order]

    problem = replace(
        truth.problem, equality=rewritten(truth.problem.equality, 2), inequality=rewritten(truth.problem.inequality, 3)
    )
    result = solve(problem, truth.x0, method=method)
    assert result.success
    close(result.x, truth.x, 1e-5)


@main_methods
@settings(max_examples=12)
@given(seeds)
def test_converged_survives_an_independent_check_on_arbitrary_problems(method, seed):
    random = randoms(seed)
    a, b, c = random(4, 4), random(3, 4), random(3)
    problem = Problem(
        lambda x: x @ a @ x + (a[0] @ x).sin(),
        lambda x: (b[0] @ x).tanh() + 0.3 * c[:1],
        lambda x: b[1:] @ x.square() + c[1:],
        -2,
        2,
    )
    result = solve(problem, random(4), method=method, max_iterations=40)
    assert result.success == (kkt_error(problem, result) <= 1e-8)
