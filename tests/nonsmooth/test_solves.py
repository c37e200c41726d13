"""Kinks at the solution: the answers, their certificates and gradients, and what happens where nothing works."""

import warnings

import pytest
import torch

from tests.truth import close, randoms, vector
from torchcon import GradientWarning, Problem, Status, diagnose, prepare, solve

POINTS = torch.stack([vector(0, 0), vector(1, 0), vector(-1, 0.1)])
SHRINKAGE = Problem(lambda x: (x - 0.3) ** 2 + x.abs())
CASES = {
    "absolute value": (SHRINKAGE, 1.0, 0, 0.09),
    "tip of a cone": (
        Problem(lambda x: (x - vector(1, 0, -2)).square().sum(), inequality=lambda x: x[:2].norm() - x[2]),
        [1, 1, 3],
        [0, 0, 0],
        5,
    ),
    "maximum": (Problem(lambda x: x.max(), lambda x: x.sum() - 1), [1, 0, 0, 0], [0.25] * 4, 0.25),
    "distances": (Problem(lambda x: (x - POINTS).norm(dim=1).sum()), [0.5, 0.5], [0, 0], 1 + 1.01**0.5),
    "eigenvalue": (
        Problem(lambda x: torch.linalg.eigvalsh(x.diag()).max(), lambda x: x.sum() - 3),
        [3, 1, -1],
        [1] * 3,
        1,
    ),
    "in an equality": (
        Problem(lambda x: (x - vector(3, 0.1, 1)).square().sum(), lambda x: x.abs().sum() - 1),
        [1, 1, 1],
        [1, 0, 0],
        5.01,
    ),
    "nested": (
        Problem(lambda x: (x.abs().sum() - 1).relu() * 9 + (x - vector(3, 0.5)).square().sum()),
        [0, 1],
        [1, 0],
        4.25,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_kink_at_the_solution(name):
    problem, x0, x, value = CASES[name]
    result = solve(problem, x0)
    assert result.success and "subgradients" in result.message and "test_solves.py:" in result.message
    close(result.x, x)
    close(result.objective, value, 1e-8)
    report = diagnose(problem, result.x, verbose=False)
    assert report.is_kkt and report.second_order == "strict minimum" and "subgradients" in repr(report)


def test_diagnose_refuses_a_kink_that_is_no_solution():
    problem = Problem(lambda x: (x - vector(0.3, 2)).square().sum() + x.abs().sum())
    assert diagnose(problem, [0, 1.5], verbose=False).is_kkt
    assert not diagnose(problem, [0, 0], verbose=False).is_kkt
    assert diagnose(Problem(lambda x: x * x - x.abs()), 0.0, verbose=False).second_order == "no minimum"


@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_concave_kink_is_left(codegen):
    problem = Problem(lambda x: x * x - x.abs())
    for result in (solve(problem, 0.0, codegen=codegen), prepare(problem, vector(1), codegen=codegen)(vector(0))):
        assert result.success
        close(result.x.abs().sum(), 0.5)


@pytest.mark.parametrize(("slope", "x"), [(0.5, 1), (2, 0)])
def test_a_concave_kink_on_a_bound_stands_only_if_it_is_a_minimum(slope, x):
    """Smoothed, the kink is level at the bound, and so looks like a minimum for either slope."""
    result = solve(Problem(lambda x: slope * x - x.abs(), lower=0, upper=1), 0.0)
    assert result.success
    close(result.x, x)


def test_a_concave_kink_between_convex_ones_is_left():
    result = solve(
        Problem(lambda x: x.square().sum() + 3 * x[1:].abs().sum() - 0.1 * x[0].abs()), torch.zeros(12).double()
    )
    assert result.success
    close(result.x.abs(), [0.05] + [0] * 11)


def test_a_named_method_claims_no_concave_kink_beside_an_epigraph():
    problem = Problem(lambda x: x.square().sum() + x[1].abs() - x[0].abs())
    result = solve(problem, [0, 1], method="interior_point", rewrite_kinks=True)
    assert not result.success or result.objective < -0.2


def test_a_peak_is_no_solution_where_the_survey_took_its_kink_for_convex():
    problem = Problem(lambda x: (torch.linalg.eigvalsh(x.diag()) - vector(1, 2)).square().sum())
    close(solve(problem, [0, 3], method="interior_point", rewrite_kinks=True).x, [1, 2])


def test_named_methods_see_the_problem_as_written_unless_asked():
    plain, asked = (
        solve(SHRINKAGE, 1.0, method="sqp", max_iterations=60, rewrite_kinks=each) for each in (False, True)
    )
    assert not plain.success and "rewrite_kinks=True" in plain.message and "epigraph" not in plain.notes
    assert asked.success and asked.method == "sqp" and "epigraph" in asked.notes
    assert not solve(Problem(lambda x: x * x - x.abs()), 0.0, method="safeguarded_alm").success


def test_the_violations_of_many_epigraphs_do_not_add_up():
    target = torch.linspace(-1, 1, 60, dtype=torch.float64)
    ball = Problem(lambda x: (x - target).square().sum(), inequality=lambda x: x.abs().sum() - 1)
    result = solve(ball, 0 * target, method="safeguarded_alm", rewrite_kinks=True)
    assert result.success and result.x.abs().sum() <= 1 + 1e-8


def test_a_far_kink_changes_nothing():
    def valley(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1).cosh()

    plain, kinked = (solve(Problem(each), [-1.2, 1]) for each in (valley, lambda x: valley(x) + (x - 50).relu().sum()))
    assert kinked.message == plain.message and kinked.iterations == plain.iterations
    close(kinked.x, [1, 1])


def test_the_user_sees_only_their_own_variables_and_multipliers():
    problem = Problem(
        lambda x: (x["w"] - vector(3, 0.5, -2)).square().sum(),
        lambda x: {"gauge": x["t"] - 2},
        lambda x: {"budget": x["w"].abs().sum() - x["t"]},
    )
    seen = []
    result = solve(problem, {"w": vector(1, 1, 1), "t": vector(0)}, callback=seen.append)
    close(result.x["w"], [1.5, 0, -0.5])
    close([result.ineq_multipliers["budget"], result.eq_multipliers["gauge"][0]], [3, 3])
    assert [each.iteration for each in seen] == list(range(1, result.iterations + 1))
    close(seen[-1].x["w"], result.x["w"], 1e-5)
    assert result.history["x"].shape == (result.iterations, 4) and result.history["multipliers"].shape[1] == 2


def test_limits_hold_across_the_stages():
    problem, x0 = CASES["distances"][:2]
    for limit in (0, 3, 12):
        result = solve(problem, x0, max_iterations=limit)
        assert result.status == Status.MAX_ITERATIONS and result.iterations == limit
    result = solve(problem, x0, callback=lambda progress: progress.iteration == 12)
    assert result.status == Status.INTERRUPTED and result.iterations == 12


def test_infeasible_and_unbounded():
    result = solve(Problem(lambda x: x @ x, lambda x: x.sum() - 3, lambda x: x.abs().sum() - 1), [0, 0, 0])
    assert result.status == Status.INFEASIBLE
    assert solve(Problem(lambda x: x.abs().sum() - 2 * x[0]), [0, 0, 0]).status == Status.UNBOUNDED


def test_a_weight_whose_sign_differs_between_rows():
    weights = vector(*[1] * 9, -1, 1, 1)[torch.tensor([0, 1, 9, 2, 3, 4, 5, 6, 7, 8, 10, 11])]
    result = solve(
        Problem(lambda x, p: (x - 0.3) ** 2 + p * x.abs()), torch.ones_like(weights), params=weights, batched=True
    )
    assert result.success.all()
    close(result.x, 0.8 * (weights < 0))


@pytest.mark.parametrize(
    ("objective", "named"),
    [
        (lambda x: (x - 0.7) ** 2 + 3 * x.sign(), "sign at test_solves.py"),
        (lambda x: (x - 2.7) ** 2 + 3 * x.round(), "round at test_solves.py"),
        (lambda x: (x - 2.7) ** 2 + 3 * x.div(1, rounding_mode="floor"), "div at test_solves.py"),
        (lambda x: (x - 0.3) ** 2 + (x if x > 0 else -x), "read into Python at test_solves.py"),
        (lambda x: (x - 0.3) ** 2 + torch.where(x > 0, x.exp() - 1, -x), "a comparison at test_solves.py"),
    ],
)
def test_where_nothing_works_it_stops_early_and_says_why(objective, named):
    result = solve(Problem(objective), -1.0)
    assert named in result.message and result.iterations < 100 and "Raise" not in result.message
    assert result.objective <= objective(torch.tensor(-1.0))


@pytest.mark.parametrize("through", ["params", "captured"])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_lasso_gradient_on_its_support(through, dtype, tol):
    random = randoms(0)
    A, weight = random(30, 12).to(dtype), torch.tensor(8.0, dtype=dtype, requires_grad=True)
    b = (A[:, :3].sum(1) + random(30).to(dtype) / 2).requires_grad_()

    def objective(x, p):
        return (A @ x - p["b"]).square().sum() / 2 + p["weight"].abs() * x.abs().sum()

    data = {"b": b, "weight": weight}
    with warnings.catch_warnings(action="error"):
        if through == "params":
            result = solve(Problem(objective), A.new_zeros(12), params=data)
        else:
            result = solve(Problem(lambda x: objective(x, data)), A.new_zeros(12))
        cotangent = random(12).to(dtype)
        found = torch.autograd.grad(result.x @ cotangent + result.objective, (weight, b))

    support = result.x.detach().abs() > 1e-4
    assert 2 <= support.sum() < 12
    x = A.new_zeros(12).index_put(
        (support,),
        torch.linalg.solve(
            A[:, support].T @ A[:, support], A[:, support].T @ b - weight * result.x.detach()[support].sign()
        ),
    )
    for ours, theirs in zip(found, torch.autograd.grad(x @ cotangent + objective(x, data), (weight, b)), strict=True):
        close(ours, theirs, tol)


def nearest_semidefinite(p):
    values, vectors = torch.linalg.eigh(p.view(3, 3) + p.view(3, 3).T)
    return (vectors * values.relu() @ vectors.T).flatten()


def group_shrinkage(p):
    return (p.view(3, 3) * (1 - 1.5 / p.view(3, 3).norm(dim=1, keepdim=True)).relu()).flatten()


def onto_simplex(p):
    levels = (p.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, 10)
    return (p - levels.max()).relu()


def distance(x, p):
    return (x - p).square().sum() / 2


PROXIMAL = {
    group_shrinkage: Problem(lambda x, p: distance(x, p) + 1.5 * x.view(3, 3).norm(dim=1).sum()),
    (lambda p: p - onto_simplex(p)): Problem(lambda x, p: distance(x, p) + x.max()),
    (lambda p: p - p.clamp(0, 0.8)): Problem(lambda x, p: distance(x, p) + 0.8 * x.relu().sum()),
    (lambda p: p.sign() * onto_simplex(p.abs())): Problem(distance, lambda x, p: x.abs().sum() - 1),
    (lambda p: p.sign() * (p.abs() - 0.5).relu()): Problem(
        lambda x, p: distance(x, p) + 0.5 * x.abs().sum(), inequality=lambda x, p: x.topk(3).values.sum() - 99
    ),
    nearest_semidefinite: Problem(
        lambda x, p: distance(x, (p.view(3, 3) + p.view(3, 3).T).flatten()),
        inequality=lambda x, p: -torch.linalg.eigvalsh((x.view(3, 3) + x.view(3, 3).T) / 2)[0],
    ),
}


@pytest.mark.parametrize(("closed_form", "problem"), PROXIMAL.items(), ids=range(len(PROXIMAL)))
def test_gradients_of_proximal_maps_in_a_batch(closed_form, problem):
    p, cotangents = randoms(3)(4, 9).requires_grad_(), randoms(4)(4, 9)
    with warnings.catch_warnings(action="error"):
        result = solve(problem, p.detach() / 2, params=p, batched=True)
        (ours,) = torch.autograd.grad(result.x, p, cotangents)
    expected = torch.stack([closed_form(row) for row in p])
    close(result.x, expected)
    close(ours, torch.autograd.grad(expected, p, cotangents)[0], 1e-5)


def test_gradient_of_a_minimax_fit():
    """The best constant lies half way between the extremes."""
    data = vector(3, -1, 0.5, 2).requires_grad_()
    solve(Problem(lambda x, p: (x - p).abs().max()), 0.0, params=data).x.backward()
    close(data.grad, [0.5, 0.5, 0, 0])


def test_prepared_solves_do_not_call_the_functions_again(monkeypatch):
    problem = Problem(lambda x, p: distance(x, p) + x.abs().sum())
    layer = prepare(problem, vector(1, 1, 1), params=vector(1, 2, 3))
    monkeypatch.setattr(layer._preparation._kept.analysis.functions, "functions", {})
    for p in randoms(5)(3, 3):
        close(layer(vector(1, 1, 1), params=p).x, p.sign() * (p.abs() - 1).relu())


@pytest.mark.parametrize("order", [1, -1])
def test_either_operand_of_a_maximum_may_be_minus_infinity(order):
    floor, target = vector(0, -torch.inf, 0), vector(0.3, 2, -0.2)
    problem = Problem(lambda x: (x - target).square().sum() + torch.maximum(*[x, floor][::order]).sum())
    result = solve(problem, vector(1, 1, 1))
    assert result.success
    close(result.x, [0, 1.5, -0.2])


@pytest.mark.parametrize("kink", [torch.abs, torch.relu, torch.linalg.vector_norm, lambda x: torch.cat([x, -x]).max()])
def test_a_kink_that_is_about_to_let_go_gives_a_warning(kink):
    """The first entry leaves zero where its target passes 1. The second kink makes sure of a rewriting."""
    problem = Problem(lambda x, p: (x - p).square().sum() / 2 + kink(x[:2]).sum() + x[2].abs())
    p = torch.tensor([[0.5, 0, 0.3], [1, 0, 0.3], [2, 0, 0.3]], dtype=torch.float64)
    p[:, 1] = 0.5 * (kink is torch.relu)
    result = solve(problem, torch.ones_like(p), params=p.requires_grad_(), batched=True)
    with pytest.warns(GradientWarning, match=r"rows \[1\] lie where the active set changes"):
        result.x[:, 0].sum().backward()
    close(p.grad[[0, 2], 0], [0, 1], 1e-4)
