"""A solve is at home in any torch program."""

import gc
import io
import itertools
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.truth import close, randoms, vector
from torchcon import Problem, Status, diagnose, prepare, problems, solve
from torchcon.problems import families

MIX = randoms(0)(4, 4).float()
TARGETS = randoms(1)(6, 4).float()


def layer(targets, mix=MIX, **options):
    problem = Problem(lambda x, t: (x - mix @ t).square().sum(), inequality=lambda x, t: x @ x - 1)
    return solve(problem, torch.zeros_like(targets), params=targets, batched=True, **options).x


def closed_form(targets, mix=MIX):
    moved = targets @ mix.T
    return moved / moved.norm(dim=1, keepdim=True).clamp_min(1)


def with_gradients(function):
    inputs = TARGETS.clone().requires_grad_(), MIX.clone().requires_grad_()
    x = function(*inputs)
    return x, *torch.autograd.grad(x[:, 0].sum(), inputs)


def assert_right(found):
    for ours, exact in zip(found, with_gradients(closed_form), strict=True):
        close(ours.detach(), exact.detach(), 1e-3)


@pytest.mark.parametrize("codegen", ["auto", False])
def test_autocast_changes_nothing(codegen):
    plain = with_gradients(lambda *inputs: layer(*inputs, codegen=codegen))
    with torch.autocast("cpu"):
        found = with_gradients(lambda *inputs: layer(*inputs, codegen=codegen))
    assert all(map(torch.equal, found, plain))
    assert_right(found)


@pytest.mark.parametrize("codegen", ["auto", False])
def test_checkpointing(codegen):
    def block(targets, mix):
        return layer(targets.exp().log(), mix, codegen=codegen).exp().log()

    assert_right(with_gradients(lambda *inputs: checkpoint(block, *inputs, use_reentrant=False)))


def test_reentrant_checkpointing():
    targets = TARGETS.clone().requires_grad_()
    checkpoint(layer, targets, MIX, use_reentrant=True)[:, 0].sum().backward()
    close(targets.grad, with_gradients(closed_form)[1], 1e-3)


def test_a_compiled_model_leaves_the_solve_out_of_its_graphs():
    sizes = []

    def backend(graph, _):
        sizes.append(len(graph.graph.nodes))
        return graph

    assert_right(with_gradients(torch.compile(lambda targets, mix: layer(2 * targets / 2, mix) + 0, backend=backend)))
    assert 0 < sum(sizes) < 20


@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_layer_that_holds_its_problem_is_freed(codegen):
    class Layer(nn.Module):
        def __init__(self):
            super().__init__()
            self.centre, self.problem = nn.Parameter(torch.ones(2)), Problem(self.cost)

        def cost(self, x):
            return (x - self.centre).square().sum()

    module = Layer()
    solve(module.problem, torch.zeros(2), codegen=codegen).x.sum().backward()
    reference = weakref.ref(module)
    del module
    gc.collect()
    assert reference() is None


def test_threads_may_share_a_module_as_their_start():
    net, meeting = nn.Linear(2, 1).double(), threading.Barrier(4)
    parameters, values = list(net.parameters()), [each.detach().clone() for each in net.parameters()]

    def fit(target):
        meeting.wait()
        problem = Problem(lambda net: (net.weight - target).square().sum() + net(vector(0, 0)).pow(4).sum())
        return solve(problem, net, codegen=False).x["weight"]

    with ThreadPoolExecutor(4) as pool:
        close(torch.cat(list(pool.map(fit, range(4)))), torch.arange(4).view(4, 1).expand(4, 2))
    assert all(
        now is own and now.equal(value) for now, own, value in zip(net.parameters(), parameters, values, strict=True)
    )


def test_the_statistics_of_a_captured_module_stay_as_they_were():
    norm = nn.BatchNorm1d(1).double()
    before = {name: value.clone() for name, value in norm.state_dict().items()}
    result = solve(Problem(lambda x: (norm(x.view(3, 1)).flatten() - x).square().sum() + x[0]), [1.0, 2.0, 4.0])
    result.objective.backward()
    assert all(value.equal(before[name]) for name, value in norm.state_dict().items())


def test_a_sum_whose_order_varies_is_not_called_random():
    terms, orders = randoms(0)(50), itertools.cycle(randoms(1)(7, 50).argsort())

    def balance(x):
        return sum((terms * x)[next(orders)].unbind()) - terms.sum()

    result = solve(Problem(lambda x: (x - 1 - terms).square().sum(), balance), torch.ones_like(terms))
    assert result.success
    close(result.x, torch.ones(50))


@pytest.mark.parametrize("batched", [False, True])
def test_a_result_survives_torch_save(batched):
    problem, x0, arguments = families.varied_hs71(3)
    result = solve(problem, x0, **arguments | {"params": arguments["params"].requires_grad_()})
    result, file = result if batched else result.row(1), io.BytesIO()
    torch.save(result, file)
    loaded = torch.load(io.BytesIO(file.getvalue()))
    assert repr(loaded) == repr(result) and loaded.x.equal(result.x)
    assert loaded.history["iteration"].nan_to_num().equal(result.history["iteration"].nan_to_num())


def test_the_shipped_problems_can_be_pickled():
    for example in pickle.loads(pickle.dumps(problems.LIBRARY)).values():
        if example.solution is not None:
            close(example.problem.objective(vector(*example.solution)), example.objective, 1e-4)
    problem, x0, arguments = pickle.loads(pickle.dumps(families.pendulum(4, 2)))
    result = solve(problem, x0, **arguments)
    assert (result.status == Status.CONVERGED).all() and "compiled path" in result.notes


def test_threads_may_share_a_prepared_sparse_problem():
    problem = Problem(lambda x, t: (x - t).cosh().sum(), lambda x, t: (x - t)[1:] + (x - t)[:-1].sin())
    targets, start = randoms(2)(12, 100), torch.zeros(100, dtype=torch.float64)
    prepared = prepare(problem, start, params=targets[0], method="interior_point", structure="sparse", codegen=False)
    serial = torch.stack([prepared(start, params=each).x for each in targets])
    with ThreadPoolExecutor(4) as pool:
        concurrent = torch.stack(list(pool.map(lambda each: prepared(start, params=each).x, targets)))
    assert concurrent.equal(serial)
    close(serial, targets)


def test_a_diagnosis_leaves_the_statistics_of_a_captured_module():
    norm = nn.BatchNorm1d(1).double()
    before = {name: value.clone() for name, value in norm.state_dict().items()}
    diagnose(Problem(lambda x: norm(x.view(3, 1))[0, 0]), [1.0, 2.0, 4.0], verbose=False)
    assert all(value.equal(before[name]) for name, value in norm.state_dict().items())


def test_reduced_precision_of_products_is_off_during_a_solve_and_on_again_after_it():
    def precision():
        return getattr(matmul, "fp32_precision", None) or matmul.allow_tf32

    matmul, seen = torch.backends.cuda.matmul, set()
    torch.set_float32_matmul_precision("high")
    try:
        reduced = precision()
        solve(Problem(lambda x: seen.add(precision()) or (x - 1).square().sum()), torch.zeros(2))
        assert seen and reduced not in seen
        assert precision() == reduced and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
