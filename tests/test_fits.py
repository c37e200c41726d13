"""``solve`` on models that are fitted to data: which path it takes, and what it has reached when it is cut short."""

import pytest
import torch
from torch import nn

from tests.truth import close, randoms
from torchcon import Problem, solve
from torchcon.model.build import build_model
from torchcon.model.modules import module_as_variables

INPUTS = torch.linspace(-3, 3, 600).unsqueeze(1)
TARGETS = 2 * INPUTS.sin()


def network(width, activation=nn.Tanh):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, width), activation(), nn.Linear(width, width), activation(), nn.Linear(width, 1))


def error(net):
    return (net(INPUTS) - TARGETS).square().mean()


FIXED = network(4).requires_grad_(False)
FORMS = {
    "a module": (error, network(4, nn.GELU), True),
    "convolutions": (
        lambda net: net(INPUTS.T).sum(),
        nn.Sequential(nn.Conv1d(1, 2, 3), nn.ReLU(), nn.MaxPool1d(2), nn.Conv1d(2, 1, 3)),
        True,
    ),
    "plain tensors": (lambda w: ((INPUTS @ w[:1]).relu() @ w[1]).sum(), torch.ones(2, 3), True),
    "one layer": (error, nn.Sequential(nn.Linear(1, 1), nn.Sigmoid()), False),
    "the inputs of a fixed network": (lambda x: FIXED(x).sum(), torch.ones(3, 1), False),
    "a quadratic form": (lambda x: (x.T @ (torch.ones(3, 3) @ x)).trace(), torch.ones(3, 2), False),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_network_is_recognised_by_a_hidden_layer_of_variables(form):
    objective, start, expected = FORMS[form]
    model, _ = build_model(*module_as_variables(Problem(objective), start))
    assert model.analysis.is_network() is expected


@pytest.mark.parametrize("width", [14, 48])
def test_a_network_with_a_kink_for_each_sample_nears_the_clipped_targets(width):
    """The narrower one has a dense Hessian, and the wider one has none."""
    result = solve(Problem(error, inequality=lambda net: net(INPUTS).abs() - 1), network(width), max_iterations=60)
    least = (TARGETS - TARGETS.clamp(-1, 1)).square().mean()
    assert result.feasibility <= 1e-4 and 0.999 * least <= result.objective <= 1.1 * least


def test_a_network_under_an_l1_budget_is_trained_and_no_degeneracy_is_claimed():
    problem = Problem(error, inequality=lambda net: sum(weight.abs().sum() for weight in net.parameters()) - 30)
    result = solve(problem, network(48), max_iterations=60)
    assert result.feasibility <= 1e-4 and result.objective < 0.05 * TARGETS.var()
    assert "no Lagrange multipliers" not in result.message


@pytest.mark.parametrize(("decades", "method"), [(0, "safeguarded_alm"), (3, "interior_point")])
def test_a_fit_to_much_data_forms_hessians_only_if_it_is_ill_conditioned(decades, method):
    random, n = randoms(0), 401
    features = random(6500, n) * torch.logspace(0, -decades, n, dtype=torch.float64)
    targets = features @ random(n) + 0.1 * random(6500)
    problem = Problem(lambda w: (features @ w - targets).square().mean(), lambda w: w.mean() - 0.1)
    result = solve(problem, torch.zeros(n, dtype=torch.float64))
    assert result.success and result.method == method and (result.evaluations["hessians"] > 0) == (decades > 0)
    gram = features.T @ features
    free, across = torch.linalg.solve(gram, torch.stack([features.T @ targets, torch.ones(n).double()], 1)).T
    close(result.x, free - across * (free.mean() - 0.1) / across.mean(), 1e-4)


@pytest.mark.parametrize(("size", "weight"), [(1000, 1), (3000, 0.01)])
def test_many_epigraphs_without_matrices_are_solved_again_until_their_sum_passes(size, weight):
    target = randoms(0)(size)
    expected = nn.functional.softshrink(target, 1.0)
    radius = expected.abs().sum()
    problem = Problem(lambda w: weight * (w - target).square().sum(), inequality=lambda w: w.abs().sum() - radius)
    result = solve(problem, 0 * target, structure="matrix_free", max_iterations=60)
    assert result.success
    close(result.x, expected)
