"""A prepared solver gives the answers of ``solve``, and never serves stale ones."""

import argparse
import copy
import io
import pickle
import sys

import numpy as np
import pytest
import torch
from torch import nn

from tests.truth import close, randoms, vector
from torchcon import Problem, Status, prepare, solve
from torchcon.batch.layout import leaves
from torchcon.model.build import build_model
from torchcon.optimality.compiled_check import CompiledCheck
from torchcon.optimality.kkt_check import check_kkt
from torchcon.problems import LIBRARY, degenerate
from torchcon.solver import call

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


def test_a_lambda_from_another_python_is_refused():
    saved = pickle.dumps(prepare(BALL, [0.0, 0.0], params=vector(1, 1)))
    tag = sys.implementation.cache_tag.encode()
    with pytest.raises(pickle.UnpicklingError, match="saved by cpython-399"):
        pickle.loads(saved.replace(tag, b"cpython-399"))


def test_mistakes_are_found_when_preparing():
    with pytest.raises(ValueError, match="graph is cut"):
        prepare(Problem(lambda x: x.detach().square().sum() + x.sum()), [1.0])


def assert_alike(ours, theirs, tolerance):
    for name, value in vars(ours).items():
        other = getattr(theirs, name)
        if name == "evaluations":  # A shortcut has its sizes already, so it spends no probes on them.
            value, other = value["hessians"], other["hessians"]
        for (path, a), (other_path, b) in zip(leaves(value), leaves(other), strict=True):
            assert path == other_path and type(a) is type(b), name
            if isinstance(a, torch.Tensor):
                assert (a.dtype, a.shape) == (b.dtype, b.shape), name
                torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance, equal_nan=True)
            else:
                assert name == "time" or a == b, name


@pytest.fixture
def general_calls(monkeypatch):
    calls, once = [], call._called_once
    monkeypatch.setattr(call, "_called_once", lambda *arguments: calls.append(None) or once(*arguments))
    return calls


@pytest.mark.parametrize("method", ["auto", "interior_point"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_the_shortcut_gives_the_result_of_the_general_path(method, dtype, tolerance, batch, general_calls):
    problem = Problem(
        lambda x, p: (x["a"] - p["target"]).square().sum() + x["b"].exp(),
        lambda x, p: [x["a"][0].sum() - x["b"], x["a"][1, :1] - p["level"]],
        lambda x, p: x["a"].square().sum() - 2,
        lower={"a": -0.3},
        upper={"b": 0.1},
    )
    x0 = {"a": torch.zeros(*batch, 2, 2, dtype=dtype), "b": torch.ones(batch, dtype=dtype)}
    params = {"target": 2 * randoms(0)(*batch, 2, 2).to(dtype), "level": torch.full(batch, 0.2, dtype=dtype)}
    prepared = prepare(problem, x0, params=params, batched=bool(batch), method=method)
    warm = {"params": params | {"level": params["level"] + 0.1}, "warm_start": prepared(x0, params=params)}
    prepared(x0, **warm)
    for options in ({"params": params}, warm):
        general_calls.clear()
        ours = prepared(x0, **options)
        assert not general_calls
        assert_alike(ours, solve(problem, x0, batched=bool(batch), method=method, **options), tolerance)


@pytest.mark.parametrize("name", [*LIBRARY, "single_point", "cusp"])
def test_the_compiled_judge_passes_only_what_the_judge_does(name):
    example = LIBRARY[name] if name in LIBRARY else degenerate.get(name)
    found, (model, _) = solve(example.problem, example.x0), build_model(example.problem, example.x0, codegen=True)
    compiled, code = CompiledCheck(model, model.path.code.jacobian, 1e-8), model.path.code
    exact, outcomes = torch.cat([found.x.flatten(), model.read_multipliers(found)[0]]), set()
    for power in range(-14, -3):
        x, y = (exact + 10.0**power * randoms(-power)(1, len(exact))).split([model.n, model.m], 1)
        derivatives = code.first_derivatives(x.numpy(), model.path.terms.numpy())
        findings = compiled.passed(np.hstack([x, y]), np.ones((1, 1 + 2 * model.m)), derivatives)
        verdict = check_kkt(model, model.linearize(x), y, 1e-8)
        outcomes.add(findings is not None)
        if findings is not None:
            assert verdict.converged
            for field, values in vars(findings).items():
                close(torch.from_numpy(values), getattr(verdict, field), 1e-9)
    assert False in outcomes and (True in outcomes) == found.success


def test_the_shortcut_serves_nothing_stale_and_hides_no_mistake():
    centre, upper, x0 = vector(1), vector(9), vector(0)
    prepared = prepare(Problem(lambda x: (x - centre).square().sum(), upper=upper), x0)
    close(prepared(x0).x, [1])
    centre.add_(1)
    close(prepared(x0).x, [2])
    upper.fill_(1.5)
    close(prepared(x0).x, [1.5])
    with pytest.raises(ValueError, match="start must be finite"):
        prepared(vector(torch.inf))
    upper.requires_grad_()
    close(torch.autograd.grad(prepared(x0).x.sum(), upper)[0], [1])
    with torch.no_grad():
        assert prepared(x0).success
        prepared.solver.max_iterations = 1
        assert prepared(x0).status is Status.MAX_ITERATIONS


def test_the_shortcut_leaves_a_saddle_and_a_failure_to_the_general_path():
    prepared = prepare(Problem(lambda x, p: (p * x.square()).sum(), lower=-1, upper=1), vector(0), params=vector(1))
    close(prepared(vector(0), params=vector(-1)).objective, -1)
    assert prepared(vector(0), params=vector(torch.nan)).status is Status.NON_FINITE


def test_a_module_with_args_of_its_own_may_be_the_objective():
    class Distance(torch.nn.Module):
        args = argparse.Namespace(target=3.0)

        def forward(self, x):
            return (x - self.args.target).square().sum()

    close(prepare(Problem(Distance()), vector(0, 0))(vector(1, 1)).x, [3, 3])
