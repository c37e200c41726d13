"""Problems with narrow maps, dense blocks and factors that fill in, against SciPy and closed forms."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings

import torchcon
from tests.truth import close, kkt_error, seeds
from torchcon import Problem, Status

N = 600


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


B, TARGET, ZERO = normal(N, 5), normal(N, seed=1), torch.zeros(N, dtype=torch.float64)
LOW_RANK = {
    "square": lambda x: (B.T @ x).square().sum(),
    "from the left": lambda x: (x @ B).pow(2).sum(),
    "einsum": lambda x: torch.einsum("nk,n->k", B, x).norm() ** 2,
    "quadratic form": lambda x: x @ (B @ (B.T @ x)),
    "broadcast": lambda x: ((B * x[:, None]).sum(0) ** 2).sum(),
    "linear layer": lambda x: torch.nn.functional.linear(x, B.T).square().sum(),
}


def is_lifted(result):
    return "The plan lifted" in result.notes and result.method != "safeguarded_alm"


@pytest.mark.parametrize("codegen", ["auto", False])
@pytest.mark.parametrize("name", LOW_RANK)
def test_a_low_rank_term_is_lifted_in_any_spelling(name, codegen):
    problem = Problem(lambda x: (x - TARGET).square().sum() + LOW_RANK[name](x))
    result = torchcon.solve(problem, ZERO + 0.1, codegen=codegen)
    assert result.success and is_lifted(result)
    close(result.x, torch.linalg.solve(torch.eye(N) + B @ B.T, TARGET))


def portfolio(unit=1.0):
    def risk(w):
        return ((B.T @ w).square().sum() / 100 + w.square().sum()) / unit**2 - 0.01

    return Problem(lambda w: -TARGET @ w / unit, lambda w: {"budget": w.sum() - unit}, risk, 0, 0.05 * unit)


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e8])
def test_only_the_users_variables_and_multipliers_are_shown(unit):
    seen, start = [], ZERO + 1 / N
    result = torchcon.solve(portfolio(unit), unit * start, callback=seen.append)
    plain = torchcon.solve(portfolio(), start, structure="dense")
    assert result.success and is_lifted(result) and not is_lifted(plain)
    close(result.x / unit, plain.x)
    close(result.ineq_multipliers, plain.ineq_multipliers, 1e-4)
    close(result.eq_multipliers["budget"] * unit, plain.eq_multipliers["budget"], 1e-5)
    assert [each.iteration for each in seen] == list(range(1, result.iterations + 1))
    assert all(each.x.shape == (N,) and each.eq_multipliers["budget"].shape == () for each in seen)


def test_a_lifted_problem_takes_a_warm_start_a_limit_and_float32():
    first = torchcon.solve(portfolio(), ZERO + 1 / N)
    again = torchcon.solve(portfolio(), first.x, warm_start=first)
    assert again.success and again.iterations < first.iterations / 2
    cut = torchcon.solve(portfolio(), ZERO + 1 / N, max_iterations=3)
    assert cut.status == Status.MAX_ITERATIONS and cut.iterations == 3
    target, matrix = TARGET.float(), B.float()
    single = torchcon.solve(Problem(lambda x: (x - target).square().sum() + (x @ matrix).square().sum()), ZERO.float())
    assert single.success and single.x.dtype == torch.float32
    close(single.x.double(), torch.linalg.solve(torch.eye(N) + B @ B.T, TARGET), 1e-3)


def test_a_lifted_problem_can_be_infeasible_or_unbounded():
    spread = Problem(lambda x: x.square().sum(), lambda x: x.sum() - 1, lambda x: (B.T @ x).square().sum() + 1)
    assert torchcon.solve(spread, ZERO).status == Status.INFEASIBLE
    assert torchcon.solve(Problem(lambda x: TARGET @ x + (B.T @ x).square().sum()), ZERO).status == Status.UNBOUNDED


def test_a_mean_in_each_constraint_is_lifted():
    """The projection clips the entries that are too far above the mean, and moves all the others alike."""
    result = torchcon.solve(Problem(lambda x: (x - TARGET).square().sum(), None, lambda x: x - x.mean() - 1), ZERO)
    ceiling = float(TARGET.mean()) + 1
    shift = scipy.optimize.brentq(lambda s: float((TARGET + s).clamp_max(ceiling).mean() - TARGET.mean()), 0, 5)
    assert result.success and is_lifted(result)
    close(result.x, (TARGET + shift).clamp_max(ceiling))


@pytest.mark.parametrize("excess", [lambda x: x.var() - 0.25, lambda x: x.std() - 0.5])
def test_the_sums_within_a_variance_are_lifted(excess):
    result = torchcon.solve(Problem(lambda x: (x - TARGET).square().sum(), None, excess), TARGET)
    assert result.success and is_lifted(result)
    close(result.x, TARGET.mean() + (TARGET - TARGET.mean()) * 0.5 / TARGET.std())


@pytest.mark.parametrize("codegen", ["auto", False])
def test_running_sums_are_lifted(codegen):
    target, sums = TARGET.clone().requires_grad_(), torch.ones(N, N, dtype=torch.float64).tril()
    problem = Problem(lambda x: (x - target).square().sum() + x.cumsum(0).square().sum())
    result = torchcon.solve(problem, ZERO, codegen=codegen)
    expected = torch.linalg.solve(torch.eye(N) + sums.T @ sums, target)
    assert result.success and is_lifted(result)
    close(result.x, expected)
    close(*(torch.autograd.grad(each @ B[:, 0], target)[0] for each in (result.x, expected)), 1e-5)


def test_limits_on_running_sums_have_the_multipliers_of_an_isotonic_regression():
    """The cone of nonpositive running sums is polar to that of the nonnegative, falling sequences."""
    target = (TARGET + torch.linspace(1, -1, N)).view(1, N)
    problem = Problem(lambda x: (x - target).square().sum() / 2, None, lambda x: x.cumsum(-1))
    result = torchcon.solve(problem, ZERO.view(1, N))
    falling = torch.tensor(scipy.optimize.isotonic_regression(target[0], increasing=False).x.copy()).clamp_min(0)
    assert result.success and is_lifted(result)
    close(result.x, target - falling, 1e-5)
    close(result.ineq_multipliers[0], -falling.diff(append=ZERO[:1]), 1e-5)
    assert torchcon.solve(problem, result.x, warm_start=result).iterations < result.iterations / 2


@pytest.mark.parametrize("has_kinks", [False, True])
def test_gradients_through_a_lifted_batch(has_kinks):
    """On its support, the solution is that of a linear system."""
    weight = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    targets, cost = torch.stack([TARGET, TARGET.flip(0)]).requires_grad_(), float(has_kinks)

    def objective(x, target):
        smooth = (x - target).square().sum() + weight * (B.T @ x).square().sum()
        return smooth + x.abs().sum() if has_kinks else smooth

    result = torchcon.solve(Problem(objective), ZERO.expand(2, -1), params=targets, batched=True)
    assert result.success.all() and "The plan lifted" in result.notes
    total = 0
    for x, target in zip(result.x.detach(), targets, strict=True):
        own = x.abs() > 1e-7
        matrix = torch.eye(int(own.sum())) + weight * B[own] @ B[own].T
        total = total + TARGET[own] @ torch.linalg.solve(matrix, target[own] - cost * x[own].sign() / 2)
    found, expected = (torch.autograd.grad(each, [targets, weight]) for each in ((result.x @ TARGET).sum(), total))
    for own, truth in zip(found, expected, strict=True):
        close(own, truth, 1e-5)


def test_a_prepared_lifted_problem_follows_its_data():
    matrix = B.clone()
    solver = torchcon.prepare(Problem(lambda x: (x - TARGET).square().sum() + (matrix.T @ x).square().sum()), ZERO)
    for _ in range(3):
        close(solver(ZERO).x, torch.linalg.solve(torch.eye(N) + matrix @ matrix.T, TARGET))
        matrix.mul_(0.1)


@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_tall_dense_block_under_a_kink(codegen):
    A, b = normal(1200, 60), normal(1200, seed=1)
    result = torchcon.solve(Problem(lambda x: (A @ x - b).abs().sum()), ZERO[:60], codegen=codegen)
    dual = scipy.optimize.linprog(-b.numpy(), A_eq=A.T.numpy(), b_eq=np.zeros(60), bounds=(-1, 1))
    assert result.success and float(result.objective) == pytest.approx(-dual.fun, rel=1e-7)


@settings(max_examples=3)
@given(seeds)
def test_a_wide_dense_block_recovers_a_sparse_vector(seed):
    A, x = normal(110, 800, seed=seed), torch.cat([normal(5, seed=seed + 1), torch.zeros(795)])
    result = torchcon.solve(Problem(lambda z: z.abs().sum(), lambda z: A @ z - A @ x), 0 * x)
    assert result.success and "sparse matrices" in result.notes
    close(result.x, x)


def test_a_graph_whose_factor_would_fill_in_takes_no_matrices():
    n, generator = 6000, torch.Generator().manual_seed(0)
    target, (i, j) = normal(n), torch.randint(n, (2, 3 * n), generator=generator)
    problem = Problem(lambda x: (x - target).square().sum() + (x[i] - x[j]).square().sum() + x.exp().sum(), lower=-0.3)
    result = torchcon.solve(problem, 0 * target)
    assert result.success and "likely to fill in" in result.notes and kkt_error(problem, result) < 1e-6


def test_the_nearest_input_that_flips_a_rectified_network():
    """Its rectifiers come in pairs that add up to a linear function, so the answer is the distance to a plane."""
    W, v = normal(200, N) / 25, normal(1, 200, seed=2) / 10
    first, second, slope = torch.cat([W, -W]), torch.cat([v, -v], 1), (v @ W)[0]

    def lead(x):
        return 1 - (second @ (first @ x).relu())[0]

    result = torchcon.solve(Problem(lambda x: x.square().sum(), None, lead, -1, 1), TARGET / 100)
    assert "kinks of a network" in result.notes and result.feasibility <= 1e-8
    close(result.x, slope / slope.square().sum(), 1e-5)


def test_unit_vectors_on_a_random_graph_are_tried_without_matrices():
    """On a bipartite graph the best cut takes every edge, so each has opposite vectors at its ends."""
    generator, half = torch.Generator().manual_seed(0), 250
    left, right = torch.randint(half, (2, 15 * half), generator=generator)
    problem = Problem(lambda V: (V[left] * V[half + right]).sum(), lambda V: V.square().sum(1) - 1)
    result = torchcon.solve(problem, torch.nn.functional.normalize(normal(2 * half, 10)))
    assert result.success and result.method == "safeguarded_alm"
    close(result.objective, -15.0 * half)


def test_a_try_without_matrices_gives_way_once_its_passes_are_spent():
    basis = torch.linalg.qr(normal(900, 900)).Q
    root, target = basis * torch.logspace(0, 4, 900, dtype=torch.float64), normal(900, seed=1)
    problem = Problem(lambda x: ((x - target) @ root).square().sum() + (x - target).cosh().sum())
    result = torchcon.solve(problem, torch.zeros(900, dtype=torch.float64))
    assert result.success and "The plan took no matrices" in result.notes and result.method == "interior_point"
    assert result.evaluations["gradients"] < 2000
    close(result.x, target, 1e-5)


def test_a_factorisation_whose_residuals_are_sparse_takes_sparse_matrices():
    product = normal(50, 3).abs() @ normal(3, 40, seed=1).abs()
    start = {"W": normal(50, 3, seed=2).abs(), "H": normal(3, 40, seed=3).abs()}
    result = torchcon.solve(Problem(lambda x: (x["W"] @ x["H"] - product).square().sum(), lower=0), start)
    assert result.success and "The plan took sparse matrices" in result.notes
    close(result.x["W"] @ result.x["H"], product, 1e-4)


def by_cholesky(precision, samples):
    fit = (samples @ precision * samples).sum(1).mean()
    return fit - 2 * torch.linalg.cholesky(precision).diagonal().log().sum()


def by_distribution(precision, samples):
    return -torch.distributions.MultivariateNormal(0 * samples[0], precision_matrix=precision).log_prob(samples).mean()


@pytest.mark.parametrize("loss", [by_cholesky, by_distribution])
@pytest.mark.parametrize("method", ["auto", "safeguarded_alm"])
def test_a_step_that_leaves_the_domain_of_a_factorisation_is_shortened(loss, method):
    samples = normal(2, 40, 13) * torch.tensor([3.0, 0.7]).view(2, 1, 1)
    problem, start = (
        Problem(lambda P, own: loss((P + P.T) / 2, own)),
        torch.eye(13, dtype=torch.float64).repeat(2, 1, 1),
    )
    result = torchcon.solve(problem, start, params=samples, batched=True, method=method)
    assert result.success.all()
    close((result.x + result.x.mT) / 2, (samples.mT @ samples / 40).inverse(), 1e-5)


def test_a_start_outside_the_domain_of_a_factorisation_raises():
    with pytest.raises(torch.linalg.LinAlgError):
        torchcon.solve(Problem(lambda P: by_cholesky(P, normal(40, 13))), -torch.eye(13, dtype=torch.float64))
