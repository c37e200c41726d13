"""Integer variables, against enumeration and closed forms."""

import itertools
import pickle

import pytest
import torch
from hypothesis import given

import torchcon
from tests.truth import close, randoms, seeds, vector
from torchcon import Problem, Status, prepare, solve
from torchcon.search import relaxation, tree

NEAREST = Problem(lambda x, p: (x - p).square().sum(), integer=True)


def choices(n, values=(0, 1)):
    return torch.tensor(list(itertools.product(values, repeat=n)), dtype=torch.float64)


def knapsack(seed, n=10, unit=1.0, constant=0.0):
    values, *weights = 1 + randoms(seed)(3, n).abs()
    weights, every = torch.stack(weights), choices(n)
    capacity = 0.4 * weights.sum(1)
    problem = Problem(
        lambda x: constant - unit * values @ x, None, lambda x: (weights @ x - capacity) / unit, 0, 1, integer=True
    )
    best = every[(every @ values).where((every @ weights.T <= capacity).all(1), 0).argmax()]
    return problem, torch.zeros(n, dtype=torch.float64), best


@given(seed=seeds)
def test_a_knapsack_equals_enumeration(seed):
    problem, x0, best = knapsack(seed)
    result = solve(problem, x0)
    assert result.success and result.x.equal(best) and "global minimum" in result.message
    assert 0 <= result.gap < 1e-5


@pytest.mark.parametrize("unit, constant", [(1e-7, 0), (1e7, 0), (1, 1e8)])
def test_units_and_constants_change_nothing(unit, constant):
    problem, x0, best = knapsack(3, unit=unit, constant=constant)
    assert solve(problem, x0).x.equal(best)


def least_of_all_choices(problem, x0, every):
    """Each choice of ``on`` is solved as a continuous problem."""
    lower, upper = ({"x": bound.get("x"), "on": every} for bound in (problem.lower, problem.upper))
    starts = {name: each.expand(len(every), -1) for name, each in x0.items()}
    found = solve(Problem(problem.objective, problem.equality, problem.inequality, lower, upper), starts, batched=True)
    return found.objective[found.success].min()


@pytest.mark.parametrize("seed", range(3))
def test_a_portfolio_of_few_assets_equals_enumeration(seed):
    random, every = randoms(seed), choices(7)
    loadings, returns, x0 = random(7, 7), random(7), {"x": torch.zeros(7).double(), "on": torch.zeros(7).double()}
    problem = Problem(
        lambda v: (loadings @ v["x"]).square().sum() - returns @ v["x"],
        lambda v: v["x"].sum() - 1,
        lambda v: [v["x"] - v["on"], 0.1 * v["on"] - v["x"], v["on"].sum() - 3],
        {"x": 0, "on": 0},
        {"on": 1},
        integer={"on": True},
    )
    result = solve(problem, x0)
    assert result.success and result.x["on"].equal(result.x["on"].round())
    close(result.objective, least_of_all_choices(problem, x0, every[(every.sum(1) <= 3) & every.any(1)]), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_unit_commitment_equals_enumeration(seed):
    (fixed, price, size), every = 1 + randoms(seed)(3, 6).abs(), choices(6)
    demand, x0 = 0.45 * size.sum(), {"x": torch.zeros(6).double(), "on": torch.zeros(6).double()}
    problem = Problem(
        lambda v: fixed @ v["on"] + price @ v["x"] + 0.1 * v["x"].exp().sum(),
        lambda v: v["x"].sum() - demand,
        lambda v: [v["x"] - size * v["on"], 0.3 * size * v["on"] - v["x"]],
        {"on": 0},
        {"on": 1},
        integer={"on": True},
    )
    result, fits = solve(problem, x0), (every @ size > demand) & (0.3 * every @ size < demand)
    assert result.success and "local solutions" in result.message
    close(result.objective, least_of_all_choices(problem, x0, every[fits]), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_unbounded_integers_in_a_batch_of_discs(dtype):
    targets, every = (4 * randoms(0)(6, 2)).to(dtype), choices(2, range(-4, 5)).to(dtype)
    problem = Problem(NEAREST.objective, inequality=lambda x, p: x @ x - 14.5, integer=True)
    result, every = solve(problem, 0 * targets, params=targets, batched=True), every[every.square().sum(1) < 14.5]
    assert result.success.all() and result.x.equal(every[torch.cdist(targets, every).argmin(1)])
    assert "global" in result.row(2).message and result.row(2).bound == result.bound[2]


def test_a_big_m_does_not_pass_for_off():
    """The relaxation pays nothing for x = 1, since its switch is whole to within 1e-7."""
    problem = Problem(
        lambda v: (v[0] - 1) ** 2 + 3 * v[1], None, lambda v: v[0] - 1e7 * v[1], 0, [9, 1], integer=[False, True]
    )
    result = solve(problem, [0, 0])
    assert result.success
    close([*result.x, result.objective], [0, 0, 1], 1e-6)


@pytest.mark.parametrize(
    "parts, words",
    [
        ({"equality": lambda x: 2 * x.sum() - 3, "lower": 0, "upper": 3}, "No point with whole integers meets"),
        ({"lower": 0.2, "upper": 0.8}, "No point with whole integers meets"),
        ({"inequality": lambda x: (x - 0.5).square().sum() - 0.3}, "No point with whole integers meets"),
        ({"equality": lambda x: x @ x - 3, "lower": 0, "upper": 2}, "not known to be convex"),
    ],
)
def test_no_whole_solution_is_infeasible(parts, words):
    result = solve(Problem(lambda x: x.sum(), integer=True, **parts), [0.5, 0.6])
    assert result.status is Status.INFEASIBLE and words in result.message and result.bound == torch.inf


def test_an_unbounded_problem():
    result = solve(Problem(lambda x: x[0] - x[1], None, lambda x: 0.5 - x[0], integer=True), [1, 1], max_iterations=20)
    assert result.status is Status.UNBOUNDED and result.bound == -torch.inf


def test_a_concave_objective_is_not_called_global():
    result = solve(Problem(lambda x: -(x - 0.4).square().sum(), lower=0, upper=2, integer=True), [1, 1])
    assert result.success and "global" not in result.message


@pytest.mark.parametrize("is_leaf_lost", [False, True])
def test_a_node_that_fails_is_not_dropped(monkeypatch, is_leaf_lost):
    solved = relaxation.Relaxation.solved

    def failing(self, owners, lower, upper, *others):
        found = solved(self, owners, lower, upper, *others)
        is_lost = ((lower == 2) & (upper == 2)).all(1) if is_leaf_lost else (lower < upper).any(1)
        return found.replace(status=found.status.masked_fill(is_lost, Status.STALLED))

    monkeypatch.setattr(relaxation.Relaxation, "solved", failing)
    result = solve(Problem(lambda x: (x - 1.8).square().sum(), lower=0, upper=3, integer=True), [0, 0])
    if is_leaf_lost:
        assert result.status is Status.STALLED and result.bound <= 0.08 + 1e-6 and result.objective > 0.6
    else:
        assert result.success and result.x.tolist() == [2, 2]


@pytest.mark.parametrize("limit", [{"max_iterations": 6}, {"callback": lambda progress: progress.iteration == 6}])
def test_after_a_limit_the_answer_and_the_bound_enclose_the_minimum(limit):
    problem, x0, best = knapsack(0, 16)
    result = solve(problem, x0, **limit)
    assert result.status is (Status.INTERRUPTED if "callback" in limit else Status.MAX_ITERATIONS)
    assert result.bound < problem.objective(best) <= result.objective and result.feasibility == 0 and result.gap > 0
    assert (result.history["bound"].diff() > -1e-6).all() and "gap of" in result.message


def test_a_search_without_time_claims_nothing():
    result = solve(*knapsack(1)[:2], time_limit=1e-9)
    assert result.status is Status.TIME_LIMIT and result.bound == -torch.inf


def test_little_memory_changes_the_order_and_not_the_answer(monkeypatch):
    (problem, x0, best), most = knapsack(1, 16), []
    monkeypatch.setattr(relaxation, "_WIDEST", 2)
    for entries in (tree.MOST_ENTRIES, 0):
        monkeypatch.setattr(tree, "MOST_ENTRIES", entries)
        result = solve(problem, x0)
        assert result.x.equal(best)
        most.append(result.history["open_nodes"].max())
    assert most[1] < most[0]


def test_gradients_reach_the_continuous_variables_with_the_integers_held():
    p, weight, upper = (each.requires_grad_() for each in (vector(1.3, 2.6), vector(2), vector(9, 9, 0.5)))
    problem = Problem(
        lambda x, p: (x[0] - p[0]) ** 2 + (x[1] - weight[0] * x[0] - p[1]) ** 2 - x[2],
        upper=upper,
        integer=[True, False, False],
    )
    result = solve(problem, vector(0, 0, 0), params=p)
    close(result.x.detach(), [1, 4.6, 0.5], 1e-6)
    close(torch.cat(torch.autograd.grad(result.x.sum(), [p, weight, upper])), [0, 1, 1, 0, 0, 1], 1e-6)


def test_a_prepared_search_and_its_saved_result(capsys):
    prepared = prepare(NEAREST, vector(0, 0), params=vector(0, 0))
    for target in (vector(1.2, -3.7), vector(8.6, 0.1)):
        result = prepared(vector(0, 0), params=target, verbose=True)
        assert result.x.equal(target.round())
    assert "bound" in capsys.readouterr().out and pickle.loads(pickle.dumps(result)).bound == result.bound


def test_kinks_and_matrix_inequalities_in_the_relaxation():
    problem = Problem(
        lambda x: (x - 0.3).abs().sum(),
        semidefinite=lambda x: x.diag() + x.new_tensor([[0, 2.2], [2.2, 0]]),
        upper=9,
        integer=True,
    )
    close(solve(problem, [4, 4]).objective, 4.4, 1e-6)


def test_diagnose_holds_the_integers():
    assert torchcon.diagnose(NEAREST, vector(1, 2), params=vector(1.2, 2.3), verbose=False).is_kkt


def test_mistakes_are_named():
    with pytest.raises(torchcon.OutsideClassError, match="sqp does not take integer"):
        solve(NEAREST, [0], params=[1.0], method="sqp")
    with pytest.raises(TypeError, match="Boolean mask, and not indices"):
        solve(Problem(lambda x: x.sum(), integer=[0, 1]), [0, 0])
    with pytest.raises(ValueError, match=r"integer has the keys \['of'\]"):
        solve(Problem(lambda x: x["on"].sum(), integer={"of": True}), {"on": [0]})


@pytest.mark.parametrize("count", [lambda x: (x.abs() > 0).sum(), torch.count_nonzero, lambda x: x.norm(p=0)])
def test_a_count_in_a_constraint_is_shown_its_integer_form(count):
    result = solve(Problem(lambda x: (x - 1).square().sum(), inequality=lambda x: count(x) - 1), [0.5, 0.2, 0.3])
    assert not result.success and 'integer={"on": True}' in result.message


@pytest.mark.parametrize("dtype, offset", [(torch.float64, 1.7e9), (torch.float32, 5000)])
@pytest.mark.parametrize("seed", range(4))
def test_a_variable_with_an_offset_does_not_widen_the_gap(dtype, offset, seed):
    values, weights = (4 + 3 * randoms(seed)(2, 8).abs()).round().to(dtype)
    problem = Problem(
        lambda v: v["end"] - offset - values @ v["on"],
        inequality=lambda v: weights @ v["on"] - 22,
        lower={"end": offset, "on": 0},
        upper={"on": 1},
        integer={"on": True},
    )
    result, every = solve(problem, {"end": values[0] + offset, "on": 0 * values}), choices(8).to(dtype)
    assert result.success and values @ result.x["on"] == (every @ values)[every @ weights <= 22].max()


def test_a_ray_without_whole_points_is_not_called_unbounded():
    result = solve(Problem(lambda x: -x[0], lambda x: 2 * x[0] - 2 * x[1] - 1, lower=0, integer=True), [0, 0])
    assert result.status is Status.STALLED and result.gap == torch.inf and "may need bounds" in result.message


@pytest.mark.parametrize(
    "objective, upper, least",
    [(lambda x: 3 * x - x.sqrt(), 5, 0), (lambda x: x - 0.2 * x.log(), 5, 1), (lambda x: -x, 0.3 / 0.1, 3)],
)
def test_an_integer_on_the_edge_of_its_domain(objective, upper, least):
    result = solve(Problem(objective, lower=0, upper=upper, integer=True), [2])
    assert result.success and result.x == least


def test_a_choice_that_leaves_no_interior_is_still_found():
    problem = Problem(
        lambda v: (v[0] - 1) ** 2 + 2 * v[1],
        None,
        lambda v: v[0] ** 2 - 4 * v[1],
        [None, 0],
        [None, 1],
        None,
        [False, True],
    )
    result = solve(problem, [0.5, 0.5])
    assert result.x[1] == 0 and abs(result.objective - 1) < 1e-3
