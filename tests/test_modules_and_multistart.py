import pytest
import torch

from tests.truth import close, randoms, vector
from torchcon import Problem, continuation, multistart, solve

HIMMELBLAU = Problem(lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, lower=-5, upper=5)


def test_a_module_is_solved_for_and_its_frozen_parameters_stay():
    layer, inputs, targets = torch.nn.Linear(3, 1).double(), randoms(0)(20, 3), randoms(1)(20)
    layer.bias.requires_grad_(False).fill_(0.5)
    before = layer.weight.clone()
    result = solve(
        Problem(lambda net: (net(inputs)[:, 0] - targets).square().sum(), lambda net: net(inputs[0]) - 2), layer
    )
    assert list(result.x) == ["weight"] and torch.equal(layer.weight, before)
    result.load_into(layer)
    kkt = torch.cat([torch.cat([inputs.T @ inputs, inputs[:1].T], 1), torch.cat([inputs[0], vector(0)])[None]])
    close(layer.weight[0], torch.linalg.solve(kkt, torch.cat([inputs.T @ (targets - 0.5), vector(1.5)]))[:3])
    assert layer.bias == 0.5
    with pytest.raises(ValueError, match="does not match"):
        result.load_into(torch.nn.Linear(2, 1))


def test_dropout_in_training_mode_is_refused():
    net = torch.nn.Sequential(torch.nn.Linear(2, 30), torch.nn.Dropout())
    with pytest.raises(ValueError, match=r"random.*eval"):
        solve(Problem(lambda net: net(torch.ones(2)).square().sum()), net)


def test_multistart_finds_himmelblaus_four_minima():
    found = multistart(HIMMELBLAU, [0, 0], starts=40)
    minima = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    close(sorted(result.x.tolist() for result in found.distinct), minima, 1e-5)
    assert sum(found.counts) == 40 and found.best.success is True
    assert len(found.best.history["objective"]) == found.best.iterations
    assert torch.equal(found.all.x, multistart(HIMMELBLAU, [0, 0], starts=40).all.x)
    assert not torch.equal(found.all.x, multistart(HIMMELBLAU, [0, 0], starts=40, seed=1).all.x)


def test_multistart_ranks_solutions_and_survives_total_failure():
    tilted = Problem(lambda x, p: ((x.square() - 1).square() + p * x).sum())
    found = multistart(tilted, [1.0], params=0.1, starts=16, spread=2.0)
    assert found.best.x < 0 < found.distinct[1].x
    hopeless = multistart(Problem(None, lambda x: x.square() + 1), [1.0], starts=2, method="safeguarded_alm")
    assert hopeless.distinct == [] and not hopeless.best.success


def test_a_layer_that_is_used_twice_is_left_intact():
    layer = torch.nn.Linear(1, 1, bias=False).double()
    weight, net = layer.weight, torch.nn.Sequential(layer, layer)
    problem = Problem(lambda net, target: (net(vector(1)) - target).square().sum(), lower=0.1)
    close(continuation(problem, net, vector(4, 9)).x["0.weight"].flatten(), [2, 3])
    assert layer.weight is weight
