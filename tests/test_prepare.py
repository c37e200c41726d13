"""A prepared solver gives the answers of ``solve``, and never serves stale ones."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from tests.truth import close, randoms, vector
from torchcon import Problem, prepare

BALL = Problem(lambda x, p: (x - p).square().sum(), inequality=lambda x, p: x @ x - 1)


def projected(p):
    return p / p.norm(dim=-1, keepdim=True).clamp_min(1)


@pytest.mark.parametrize("options", [{}, {"codegen": False}, {"method": "sqp"}])
def test_answers_and_gradients_for_any_batch_size(options):
    prepared = prepare(BALL, torch.zeros(2, 3).double(), params=randoms(0)(2, 3), batched=True, **options)
    for size in (1, 5):
        p = randoms(size)(size, 3).requires_grad_()
        result = prepared(torch.zeros_like(p), params=p)
        close(result.x.detach(), projected(p.detach()))
        close(*(torch.autograd.grad(x[:, 0].sum(), p)[0] for x in (result.x, projected(p))))


def test_compiled_functions_are_never_called_again():
    calls = np.zeros(1)

    def objective(x, p):
        calls[0] += 1
        return BALL.objective(x, p)

    prepared = prepare(Problem(objective, None, BALL.inequality), [0.0, 0.0], params=vector(3, 4))
    before, p = calls[0], vector(0, 2).requires_grad_()
    result = prepared([0.0, 0.0], params=p, warm_start=prepared([0.0, 0.0], params=vector(1, 2)))
    result.x.sum().backward()
    assert calls[0] == before and "compiled code" in result.notes
    close(p.grad, [0.5, 0])


@pytest.mark.parametrize("codegen", ["auto", False])
@pytest.mark.parametrize(
    "read", [lambda t: t, lambda t: 2 * t / 2, lambda t: t.new_tensor(t.tolist()), lambda t: t[0].item()]
)
@pytest.mark.parametrize("change", [lambda t: t.add_(1), lambda t: t.data.add_(1), lambda t: t.numpy().fill(2)])
def test_a_captured_tensor_that_changes_is_read_again(change, read, codegen):
    centre = vector(1)
    prepared = prepare(Problem(lambda x: (x - read(centre)).square().sum()), [0.0], codegen=codegen)
    change(centre)
    close(prepared([0.0]).x, [2])


def test_changed_bounds_indices_shapes_and_dtypes():
    upper = vector(9)
    problem = Problem(lambda x, p: (x - p["values"][p["index"]]).square().sum(), upper=upper)
    prepared = prepare(problem, [0.0], params={"values": vector(1, 5), "index": torch.tensor(0)})
    close(prepared([0.0], params={"values": vector(1, 5), "index": torch.tensor(1)}).x, [5])
    upper[0] = 2
    close(
        prepared(torch.zeros(3), params={"values": torch.tensor([1.0, 0, 7]), "index": torch.tensor(2)}).x,
        [2] * 3,
        1e-3,
    )


class Layer(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(vector(1, 1))
        self.project = prepare(Problem(self.cost, inequality=self.ball), vector(0, 0), params=vector(1, 1))

    def cost(self, x, p):
        return BALL.objective(x, self.weight * p)

    def ball(self, x, p):
        return x @ x - 1

    def forward(self, p):
        return self.project(torch.zeros_like(p), params=p).x


@pytest.mark.parametrize(
    "duplicate", [lambda layer: layer, copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))]
)
def test_as_a_layer_whose_weights_are_trained(duplicate):
    layer, p = duplicate(Layer()), vector(3, 4)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.5)
    for _ in range(3):
        optimiser.zero_grad()
        layer(p)[0].backward()
        close(layer.weight.grad, torch.autograd.grad(projected(layer.weight * p)[0], layer.weight)[0])
        optimiser.step()


def test_lambdas_are_pickled_unless_they_capture_a_trainable_tensor():
    file = io.BytesIO()
    torch.save(prepare(BALL, [0.0, 0.0], params=vector(1, 1)), file)
    close(torch.load(io.BytesIO(file.getvalue()), weights_only=False)([0.0, 0.0], params=vector(3, 4)).x, [0.6, 0.8])
    weight = nn.Parameter(vector(1))
    with pytest.raises(pickle.PicklingError, match="Make it a method"):
        pickle.dumps(prepare(Problem(lambda x: (x - weight).square().sum()), [0.0]))


def test_mistakes_are_found_when_preparing():
    with pytest.raises(ValueError, match="graph is cut"):
        prepare(Problem(lambda x: x.detach().square().sum() + x.sum()), [1.0])
