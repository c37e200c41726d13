import pytest
import torch
import torch.nn.functional as F
from hypothesis import given

from tests.truth import close, randoms, seeds, vector
from torchcon import Problem, Status, solve
from torchcon.model.build import build_model
from torchcon.problems import families

N = 24
BAND = torch.eye(N).double().diff(dim=0)
INDEX = torch.arange(N) // 3


def written_in_place(x):
    out = x.new_zeros(N)
    out[1:] += x[:-1] * x[1:]
    out[0] = x[5].exp()
    return out


SPARSE = {
    "kinks": lambda x: torch.where(x[1:] > 0, x[:-1] ** 2, x[1:]).clamp(-1, 1) * x.roll(3)[1:].relu(),
    "a constant band matrix": lambda x: (BAND @ x).sin(),
    "a constant mask": lambda x: (BAND * x).sum(1).square(),
    "indexing": lambda x: x[INDEX] / x.flip(0).exp() + x.gather(0, INDEX + 2),
    "accumulation": lambda x: (
        x.new_zeros(8).index_add(0, INDEX, x).square() + x.new_zeros(8).scatter_add(0, INDEX, x**3)
    ),
    "reductions": lambda x: (
        x.view(8, 3).norm(dim=1) + x.view(8, 3).amax(1) * x.view(8, 3).logsumexp(-1) + x.view(3, 8).prod(0)
    ),
    "along a dimension": lambda x: x.view(8, 3).softmax(1).flatten() + x.view(2, 12).cumsum(0).flatten() ** 2,
    "products": lambda x: (
        (x.view(6, 2, 2) @ x.view(6, 2, 2)).flatten() + F.linear(x.view(12, 2), BAND[:2, :2], x[:2]).flatten()
    ),
    "padding": lambda x: F.pad(x, (1, 1), value=2.0).unfold(0, 3, 1).prod(1),
    "writing in place": written_in_place,
    "a dense row and a dense column": lambda x: torch.cat([x[1:].sin() * x[0], x.square().sum()[None]]),
}
DENSE = {
    "an unknown operation": lambda x: torch.linalg.inv(x[:16].view(4, 4) + 9 * torch.eye(4)).flatten(),
    "indices that depend on x": lambda x: x[x.argsort()] ** 2 + x.sort().values,
}


@pytest.mark.parametrize("name", SPARSE | DENSE)
@given(seeds)
def test_sparse_derivatives_equal_dense_ones_far_from_where_they_were_traced(name, seed):
    constraint, random = (SPARSE | DENSE)[name], randoms(seed)
    problem = Problem(lambda x: (x[1:] * x[:-1]).cos().sum(), constraint)
    model = build_model(problem, torch.zeros(2, N).double(), batched=True)[0].stored_as("sparse")
    x, y = 2 * random(2, N), random(2, model.m)
    jacobian, hessian = model.linearize(x).jacobian, model.hessian(x, y)
    close(jacobian.to_dense()[1], torch.autograd.functional.jacobian(constraint, x[1]), 1e-10)
    close(
        hessian.to_dense()[1],
        torch.autograd.functional.hessian(lambda x: problem.objective(x) + y[1] @ constraint(x), x[1]),
        1e-10,
    )
    assert name in DENSE or (jacobian.values.shape[1] <= 6 * N and hessian.values.shape[1] <= 8 * N)


def test_a_dense_row_and_column_need_few_passes():
    problem = Problem(lambda x: x @ x, SPARSE["a dense row and a dense column"])
    coloured = build_model(problem, torch.ones(3000).double())[0].stored_as("sparse")._coloured
    assert sum(map(len, (*coloured._seeds, *coloured._columns))) <= 6


def test_sparse_and_dense_solves_agree_and_a_nan_row_harms_nobody():
    problem, x0, arguments = families.pendulum(steps=20, size=12)
    arguments["params"][3] = torch.nan
    sparse, dense = (solve(problem, x0, structure=structure, **arguments) for structure in ("sparse", "dense"))
    assert torch.equal(sparse.status, dense.status) and sparse.success.sum() == 11
    close(sparse.x[sparse.success], dense.x[dense.success])
    assert solve(
        problem, x0.float()[:1], structure="sparse", params=arguments["params"][:1].float(), batched=True
    ).success


def test_a_large_nonconvex_problem_with_an_infeasible_twin():
    # Each pair lies on a circle, as near as it can to the point (2, 1); no circle has a negative square radius.
    problem = Problem(lambda x, p: (x - vector(2, 1)).square().sum(), lambda x, p: x.square().sum(1) - p)
    result = solve(problem, randoms(0)(2, 3000, 2), params=vector(5 / 4, -1), batched=True, method="interior_point")
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    close(result.x[0], vector(1, 0.5).expand(3000, 2))


def test_code_that_cannot_be_analysed_falls_back():
    problem = Problem(lambda x: (x - 1).square().sum() if x[0] > -9 else x.sum(), lambda x: x[:100])
    close(solve(problem, torch.zeros(300).double()).objective, 100)
    with pytest.raises(ValueError, match="vmap rejects"):
        solve(problem, torch.zeros(300).double(), structure="sparse")


@pytest.mark.parametrize("options", [{"structure": "matrix_free"}, {"method": "safeguarded_alm", "inner": "lbfgs"}])
def test_matrix_free_solves_agree_with_factorising_ones(options):
    problem, x0, _ = families.many_variables(12_000)
    free, sparse = solve(problem, x0, tol=1e-6, **options), solve(problem, x0, structure="sparse")
    assert free.success and sparse.success
    close(free.x, sparse.x, 1e-5)


def test_a_batch_is_cut_into_chunks(monkeypatch):
    problem, x0, arguments = families.varied_hs71(10)
    whole = solve(problem, x0, **arguments)
    monkeypatch.setattr("torchcon.methods.memory._WORKING_SET", 20_000)
    seen = []
    chunked = solve(problem, x0, callback=lambda progress: seen.append(int(progress.running.sum())), **arguments)
    assert max(seen) == 3 and torch.equal(chunked.iterations, whole.iterations)
    close(chunked.x, whole.x, 1e-10)
