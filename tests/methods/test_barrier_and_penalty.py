import pytest
import torch

from tests.truth import close, planted, vector
from torchcon import Problem, Status, solve
from torchcon.methods.barrier.terms import TERMS
from torchcon.problems import get

ROSEN_SUZUKI = get("rosen_suzuki")
RAY = Problem(lambda x: x.sum(), inequality=lambda x: -x)


@pytest.mark.parametrize("term", TERMS)
def test_each_terms_derivatives(term):
    t = vector(0.3, 2).requires_grad_()
    value, slope, curvature = TERMS[term]().derivatives(t)
    close(torch.autograd.grad(value.sum(), t, retain_graph=True)[0], slope, 1e-12)
    close(torch.autograd.grad(slope.sum(), t)[0], curvature, 1e-12)


@pytest.mark.parametrize(
    ("term", "centre"),
    [
        ("log", lambda mu: mu),
        ("inverse", lambda mu: (2 * mu) ** (1 / 3)),
        ("entropy", lambda mu: (-1 - 1 / mu).exp()),
        ("power", lambda mu: (mu / 2) ** 2),
    ],
)
def test_each_terms_central_path(term, centre):
    history = solve(RAY, [0.5], method="barrier", term=term, proximity=1e-6, max_iterations=2).history
    close(history["x"][:, 0], centre(history["mu"]), 1e-6)
    close(history["multipliers"][:, 0], [1, 1], 1e-5)


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("name", ["rosen_suzuki", "hs71", "hs10"])
def test_each_term_converges_through_interior_points(term, name):
    example = get(name)
    result = solve(example.problem, example.x0, method="barrier", term=term, tol=1e-6)
    assert result.success and all((example.problem.inequality(x) < 0).all() for x in result.history["x"])
    close(result.x, example.solution, 1e-4)


def test_the_logarithmic_gap_is_m_mu():
    # On a convex problem the dual function at the multiplier estimates lies m mu below the objective.
    history = solve(ROSEN_SUZUKI.problem, ROSEN_SUZUKI.x0, method="barrier", proximity=1e-4, max_iterations=4).history
    problem = ROSEN_SUZUKI.problem
    for f, y, mu in zip(history["objective"], history["multipliers"], history["mu"], strict=True):

        def lagrangian(x, y=y):
            return problem.objective(x) + y @ problem.inequality(x)

        origin = ROSEN_SUZUKI.x0
        least = lagrangian(
            -torch.linalg.solve(torch.func.hessian(lagrangian)(origin), torch.func.grad(lagrangian)(origin))
        )
        close((f - least) / mu, 3, 1e-4)
        assert 0 < f + 44 <= 3 * mu


def test_short_steps_need_few_newton_steps_each():
    short, long = (
        solve(RAY, [1.0, 2.0, 3.0, 4.0], method="barrier", steps=steps, proximity=0.4, tol=1e-4)
        for steps in ("short", "long")
    )
    close(short.history["mu"][1], 1 - 0.25 / 2)
    assert short.success and long.success and long.iterations < short.iterations / 10
    assert short.inner_iterations < 2 * short.iterations < 20 * long.inner_iterations


def test_a_problem_without_an_interior_says_so():
    result = solve(Problem(lambda x: x @ x, None, lambda x: [x[0] - 1, 1 - x[0]]), [0.0, 1.0], method="barrier")
    assert result.status is Status.STALLED and "no interior" in result.message


def test_the_quadratic_penaltys_violation_falls_as_one_over_the_weight():
    history = solve(ROSEN_SUZUKI.problem, ROSEN_SUZUKI.x0, method="quadratic_penalty").history
    # 2 weight g tends to the multiplier, and the largest is 2.
    close((history["feasibility"] * history["penalty"])[2:6], [1, 1, 1, 1], 1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_the_l1_penalty_is_exact_once_its_weight_passes_the_largest_multiplier(seed):
    truth = planted(seed)
    threshold = torch.cat([truth.eq, truth.ineq]).abs().max().item()
    below, above = (
        solve(truth.problem, truth.x0, method="exact_penalty", weight=factor * threshold, growth=1)
        for factor in (0.97, 1.03)
    )
    assert above.success and above.iterations == 1
    close(above.x, truth.x, 1e-8)
    assert (
        below.status is Status.STALLED and below.history["feasibility"][-1] > 1e-3 and "raise weight" in below.message
    )
