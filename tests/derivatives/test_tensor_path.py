import pytest
import torch
import torch.nn.functional as F
from hypothesis import given

from tests.truth import close, randoms, seeds, vector
from torchcon import Problem, Status, solve
from torchcon.derivatives import autograd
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
    "an unknown pointwise operation": lambda x: torch.special.i0(x / 3),
    "convolution": lambda x: F.conv1d(x[None].sin(), BAND[None, :1, :2])[0],
    "complex numbers": lambda x: (torch.polar(x[1:].exp(), x[:-1]) * (1 + 2j)).real,
    "writing in place": written_in_place,
    "a dense row and a dense column": lambda x: torch.cat([x[1:].sin() * x[0], x.square().sum()[None]]),
}
DENSE = {
    "an unknown operation": lambda x: torch.matrix_exp(x[:16].view(4, 4) / 9).flatten(),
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
    coloured = build_model(problem, torch.ones(3000).double())[0].path._coloured(has_objective=True)
    assert sum(coloured.pass_counts) <= 6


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
    with pytest.raises(ValueError, match="read into Python"):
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
    monkeypatch.setattr("torchcon.driver.chunk_size._WORKING_SET", 20_000)
    seen = []
    chunked = solve(problem, x0, callback=lambda progress: seen.append(int(progress.running.sum())), **arguments)
    assert max(seen) == 3 and torch.equal(chunked.iterations, whole.iterations)
    close(chunked.x, whole.x, 1e-10)


def quadratic_programs(batch=5, n=12):
    random = randoms(0)
    roots, A = random(batch, n, n), random(batch, 4, n)
    params = {"Q": roots @ roots.mT + torch.eye(n), "q": random(batch, n), "A": A}
    problem = Problem(lambda x, p: x @ p["Q"] @ x / 2 + p["q"] @ x, lambda x, p: p["A"] @ x - 1)
    return problem, torch.zeros(batch, n).double(), params


@pytest.mark.parametrize("structure", ["dense", "sparse"])
def test_constant_derivatives_are_computed_once(structure, monkeypatch):
    problem, x0, p = quadratic_programs()
    model, x = build_model(problem, x0, p, batched=True)
    model, y = model.stored_as(structure), randoms(1)(5, 4)
    model.linearize(x), model.hessian(x, y)
    for name in ("passes", "_differentiate"):
        monkeypatch.setattr(autograd.Autograd, name, lambda *_: pytest.fail("computed again"))
    rows = torch.tensor([3, 1])
    part, x = model.take(rows), x[rows] + 1
    point = part.linearize(x)
    close(point.jacobian.to_dense(), p["A"][rows], 1e-12)
    close(point.gradient, p["Q"][rows].sum(2) + p["q"][rows], 1e-12)
    close(part.hessian(x, y[rows], vector(2, 3)).to_dense(), p["Q"][rows] * vector(2, 3).view(2, 1, 1), 1e-12)


def test_only_the_rows_that_vary_are_computed_again():
    A = randoms(0)(3, 6)
    model, x = build_model(Problem(lambda x: x @ x, lambda x: A @ x, lambda x: x.exp().sum()), torch.zeros(6).double())
    model.linearize(x)
    x = randoms(1)(1, 6)
    close(model.linearize(x).jacobian[0], torch.cat([A, x.exp()]), 1e-12)
    close(model.hessian(x, vector([0, 0, 0, 3]))[0], (2 + 3 * x[0].exp()).diag(), 1e-12)


def test_large_dense_products_stay_with_tensors():
    problem, x0, p = quadratic_programs(batch=64, n=160)
    result = solve(problem, x0, params=p, batched=True)
    assert "dense matrix products" in result.notes and "computed once" in result.notes
    matrix = torch.cat([torch.cat([p["Q"], p["A"].mT], 2), F.pad(p["A"], (0, 4))], 1)
    close(result.x, torch.linalg.solve(matrix, F.pad(-p["q"], (0, 4), value=1))[:, :160])


@pytest.mark.parametrize("batch", [1, 3])
def test_chunks_are_sized_by_the_activations_and_change_nothing(batch, monkeypatch):
    A, x = randoms(0)(batch, 300, 20), randoms(1)(batch, 20)
    model, _ = build_model(Problem(lambda x, A: (A @ x).sin().sum(), lambda x, A: x.sin()), x, A, batched=True)
    assert model.activations >= 600
    monkeypatch.setattr(autograd, "_CHUNK_ENTRIES", 25_000 * batch)
    monkeypatch.setattr(autograd, "_FEW_ENTRIES", 0)
    expected = -A.mT @ ((A @ x[..., None]).sin() * A) - x.sin().diag_embed()
    close(model.hessian(x, torch.ones_like(x)), expected, 1e-10)


def test_code_that_writes_into_new_tensors_runs_as_one_batch():
    def turned(x, angle):
        turn = torch.eye(2, dtype=x.dtype)
        turn[0, 1], turn[1, 0] = angle, x[0] * 0
        return turn @ x - 1

    angles = vector(0, 1, 3)
    result = solve(Problem(None, turned), torch.zeros(3, 2).double(), params=angles, batched=True, codegen=False)
    assert "row by row" not in result.notes
    close(result.x, torch.stack([1 - angles, torch.ones(3)], 1))


def test_pairwise_distances_have_second_derivatives():
    """Four charges on a sphere form a regular tetrahedron."""
    start = torch.randn(4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    problem = Problem(lambda x: (1 / F.pdist(x)).sum(), lambda x: x.square().sum(1) - 1)
    result = solve(problem, start, method="interior_point", codegen=False)
    assert result.success
    close(F.pdist(result.x), torch.full((6,), (8 / 3) ** 0.5, dtype=torch.float64))


def test_the_real_view_of_a_complex_constraint_may_begin_at_an_odd_place():
    def equality(x):
        return [x[2] - 1, torch.view_as_real(torch.complex(x[0], x[1]) ** 2 - 2j)]

    result = solve(Problem(lambda x: x.sum(), equality), vector(2, 0.5, 0), codegen=False)
    assert result.success
    close(result.x, vector(1, 1, 1))


def test_many_distances_are_not_rewritten():
    """Points in a plane are found again from their distances."""
    noise = torch.randn(2, 60, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    problem = Problem(lambda x: (F.pdist(x) - F.pdist(noise[0])).square().sum(), lambda x: x.mean(0))
    result = solve(problem, noise[0] + 0.5 * noise[1])
    assert result.success and "Of the kinks" not in result.notes
    close(F.pdist(result.x), F.pdist(noise[0]))
