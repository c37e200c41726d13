import pytest
import scipy.optimize
import torch
from hypothesis import given

from tests.truth import close, planted, randoms, seeds, vector
from torchcon import OutsideClassError, Problem, Status, solve
from torchcon.problems import get

PIVOTING = [
    {"method": "reduced_gradient"},
    {"method": "reduced_gradient", "direction": "plain"},
    {"method": "convex_simplex"},
    {"method": "grg"},
]
pivoting = pytest.mark.parametrize("options", PIVOTING, ids=lambda options: "-".join(options.values()))


@pivoting
def test_beales_cycling_example(options):
    cost, rows = (
        vector(-3 / 4, 150, -1 / 50, 6),
        vector([1 / 4, -60, -1 / 25, 9], [1 / 2, -90, -1 / 50, 3], [0, 0, 1, 0]),
    )
    problem = Problem(lambda x: cost @ x, None, lambda x: rows @ x - vector(0, 0, 1), lower=0)
    result = solve(problem, [0, 0, 0, 0], **options)
    assert result.success
    close(result.x, [1 / 25, 0, 1, 0])


@pivoting
@given(seeds)
def test_degenerate_linear_programs_with_free_variables_and_dependent_rows(options, seed):
    random = randoms(seed)
    equalities, inequalities, inside = random(2, 6).round(), (2 * random(7, 6)).round(), random(6).clamp_min(0)
    equalities = torch.cat([equalities, equalities.sum(0, keepdim=True)])
    room, lower = random(7).clamp_min(0), vector(-torch.inf, -torch.inf, 0, 0, 0, 0)
    cost = -inequalities.T @ random(7).abs() + random(6).abs() * lower.isfinite()
    a, b = equalities @ inside, inequalities @ inside + room
    problem = Problem(lambda x: cost @ x, lambda x: equalities @ x - a, lambda x: inequalities @ x - b, lower)
    peer = scipy.optimize.linprog(cost, inequalities, b, equalities, a, [(low, None) for low in lower.tolist()])
    result = solve(problem, 3 * random(6), **options)
    assert result.success and (result.iterations == 0 or result.history["feasibility"].max() <= 1e-8)
    close(result.objective, peer.fun)


@pivoting
def test_infeasible_and_unbounded_linear_programs(options):
    assert (
        solve(Problem(lambda x: x.sum(), lambda x: x.sum() + 1, lower=0), [1, 1], **options).status is Status.INFEASIBLE
    )
    assert (
        solve(Problem(lambda x: -x.sum(), lambda x: x[0] - x[1], lower=0), [1, 2], **options).status is Status.UNBOUNDED
    )


def test_convex_simplex_lowers_a_superbasic_variable():
    problem = Problem(lambda x: (x - vector(1, 2, 3)).square().sum(), lambda x: x.sum() - 6, lower=0)
    result = solve(problem, [2.0, 2.0, 2.0], method="convex_simplex")
    close(result.x, [1, 2, 3])
    assert ((result.history["x"].diff(dim=0) != 0).sum(1) <= 2).all()


@pytest.mark.parametrize("name", ["rosen_suzuki", "hs71", "powell"])
def test_grg_descends_through_feasible_points(name):
    example = get(name)
    history = solve(example.problem, example.x0, method="grg").history
    assert history["feasibility"].max() <= 1e-8 and history["objective"].diff().max() <= 1e-8
    close(history["x"][-1], example.solution)


@pytest.mark.parametrize("basis", ["orthonormal", "elimination"])
@given(seeds)
def test_null_space_solves_a_quadratic_with_dependent_rows_in_one_step(basis, seed):
    random = randoms(seed)
    rows, target, right = random(2, 5), 0.3 * random(3, 5), 0.3 * random(2)
    mix = torch.cat([torch.eye(2), random(1, 2)])
    problem = Problem(lambda x, p: (x - p).square().sum(), lambda x, p: mix @ (rows @ x - right))
    expected = target - (target @ rows.T - right) @ torch.linalg.pinv(rows).T
    result = solve(
        problem, expected + 0.1 * random(3, 5), params=target, batched=True, method="null_space", basis=basis
    )
    assert result.success.all() and (result.iterations == 1).all()
    close(result.x, expected)


def test_null_space_reports_inconsistent_rows():
    assert (
        solve(Problem(None, lambda x: x.sum() - vector(1, 2)), [0, 0], method="null_space").status is Status.INFEASIBLE
    )


@pytest.mark.parametrize(
    ("method", "curved", "message"),
    [
        ("null_space", True, r"equality\[0\] is nonlinear. Use grg"),
        ("null_space", False, "inequalities. Use reduced_gradient"),
        ("reduced_gradient", True, "nonlinear. Use grg"),
        ("convex_simplex", True, "nonlinear. Use grg"),
    ],
)
def test_a_problem_outside_the_class_is_refused_by_name(method, curved, message):
    truth = planted(0, curved=curved)
    with pytest.raises(OutsideClassError, match=message):
        solve(truth.problem, truth.x0, method=method)
