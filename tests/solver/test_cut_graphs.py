"""Functions that hide steps from autograd give the right answer and gradient, or are refused."""

import pytest
import torch
from torch import nn

from tests.truth import close, randoms, vector
from torchcon import Problem, prepare, solve

both_paths = pytest.mark.parametrize("codegen", ["auto", False])
pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")


@both_paths
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_cut_in_a_later_row(codegen, dtype):
    problem = Problem(lambda x, w: ((x - 1) ** 2 + w * (x.detach() - 5) ** 2).sum())
    w = torch.zeros(20, dtype=dtype).index_fill(0, torch.tensor(13), 1)
    with pytest.raises(ValueError, match=r"objective in row 13 .* near the answer, so the autograd graph is cut"):
        solve(problem, torch.zeros(20, 1, dtype=dtype), params=w, batched=True, codegen=codegen)


@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_a_cut_away_from_the_start(unit):
    problem = Problem(lambda x: ((x / unit - 3) ** 2).sum() + max(0, x.item() / unit - 1) ** 2)
    with pytest.raises(ValueError, match="graph is cut"):
        solve(problem, vector(0.5 * unit))


def test_randomness_in_a_later_row():
    problem = Problem(lambda x, w: (x - 1 - w * torch.randn(1)).square().sum())
    with pytest.raises(ValueError, match="in row 1 gave two values"):
        solve(problem, torch.zeros(2, 1).double(), params=vector(0, 1), batched=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_harmless_cuts_and_branches_pass_in_many_rows_and_at_kinks(dtype):
    def objective(x, p):
        shift = x.max().detach()
        return (x - shift).exp().sum().log() + shift + (x - p).square().sum() + 0.1 * x.abs().sum()

    p = randoms(0)(300, 3).to(dtype).requires_grad_()
    result = solve(Problem(objective), torch.ones_like(p), params=p, batched=True, codegen=False, max_iterations=30)
    (gradient,) = torch.autograd.grad(result.objective[result.success].sum(), p)
    close(gradient[result.success], 2 * (p - result.x)[result.success].detach(), 1e-3)


def partly_cut(k, other=1.0):
    return lambda x: (torch.tensor([[k, 0], [0, 1]], dtype=x.dtype) @ x - 1).square().sum() + other * x @ x


@both_paths
@pytest.mark.parametrize("is_prepared", [False, True])
@pytest.mark.parametrize(
    "objective", [lambda k: partly_cut(k, k), partly_cut, lambda k: lambda x: ((x - k.detach()) ** 2 + k * x).sum()]
)
def test_a_captured_tensor_that_is_cut(objective, is_prepared, codegen):
    k = vector(2)[0].requires_grad_()
    problem, x0 = Problem(objective(k)), vector(0, 0)
    result = prepare(problem, x0, codegen=codegen)(x0) if is_prepared else solve(problem, x0, codegen=codegen)
    assert result.success
    for output in (result.x[0], result.objective):
        with pytest.raises(RuntimeError, match="a tensor that they capture does not match"):
            (output + k).backward()


@both_paths
def test_a_tensor_that_is_detached_throughout_is_a_constant(codegen):
    student, teacher = vector(2).requires_grad_(), vector(3).requires_grad_()
    result = solve(Problem(lambda x: (student * x - (2 * teacher).detach()).square().sum()), vector(0), codegen=codegen)
    close(torch.autograd.grad(result.x.sum(), student)[0], [-1.5])
    assert not solve(Problem(lambda x: (x - teacher.detach()).square().sum()), vector(0)).x.requires_grad


def test_params_that_are_cut_in_a_later_row():
    problem = Problem(lambda x, p: (x - p["a"] - p["b"] * p["a"].detach()).square().sum() + x.square().sum())
    params = {"a": vector(1, 1).requires_grad_(), "b": vector(0, 1)}
    result = solve(problem, torch.zeros(2, 1).double(), params=params, batched=True, codegen=False)
    with pytest.raises(RuntimeError, match="gradient in params does not match"):
        result.x.sum().backward()


def cube_root(a, newton_steps):
    def step(r):
        return r - (r**3 - a) / (3 * r**2)

    root = torch.ones_like(a)
    with torch.no_grad():
        while (root**3 / a - 1).abs().max() > 1e-13:
            root = step(root)
    for _ in range(newton_steps):
        root = step(root)
    return root


def test_a_hessian_that_is_not_the_gradient_s_slope():
    """The minimum of p x - 3 x^(1/3) is at p^(-3/2)."""

    def solved(newton_steps):
        return solve(Problem(lambda x, p: (p * x - 3 * cube_root(x, newton_steps)).sum(), lower=0.01), [1.0], params=p)

    p = vector(0.25).requires_grad_()
    close(torch.autograd.grad(solved(2).x.sum(), p)[0], [-1.5 * 0.25**-2.5], 1e-3)
    close(torch.autograd.grad(solved(1).objective, p)[0], [8], 1e-4)
    with pytest.raises(RuntimeError, match="second derivatives of these functions are not the slopes"):
        solved(1).x.sum().backward()


def test_running_statistics_must_be_fixed_in_a_module_that_is_solved_for():
    net, inputs = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)).double(), 5 + 3 * randoms(0)(8, 2)
    fit = Problem(lambda net: (net(inputs) - inputs).square().mean())
    with pytest.raises(ValueError, match=r"BatchNorm1d '1' .* Call .eval\(\)"):
        solve(fit, net)
    solve(fit, net.eval()).load_into(net)
    assert fit.objective(net) < 1e-10


def test_slight_cuts_are_found_in_float32_too():
    p, x0 = torch.tensor([1.5, -0.8, 0.2]), torch.tensor([0.1, 0.2, 0.3])
    for cut in (lambda x: (x - x.mean().item()).pow(4).sum(), lambda x: 0.01 * x.detach().square().sum()):
        with pytest.raises(ValueError, match="graph is cut"):
            solve(Problem(lambda x, cut=cut: (x - p).square().sum() + cut(x)), x0)
    for seed in range(5):
        k = randoms(seed)(3).float().requires_grad_()
        with pytest.raises(RuntimeError, match="graph is cut"):
            solve(Problem(lambda x, k=k: (x - k / k.norm().item()).square().sum()), x0).x.sum().backward()
