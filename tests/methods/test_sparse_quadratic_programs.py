"""Large convex quadratic and linear programs, against planted solutions and ``linprog``."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given

from tests.truth import close, kkt_error, seeds
from torchcon import Problem, Status, solve
from torchcon.auto import plan

N = 160


@pytest.fixture(autouse=True)
def costly_steps(monkeypatch):
    """These programs are so small that the compiled loop would be tried first."""
    monkeypatch.setattr(plan, "_PRESOLVED_STEP", 0)


def tensor(matrix):
    entries = scipy.sparse.coo_matrix(matrix)
    places = np.array([entries.row, entries.col])
    return torch.sparse_coo_tensor(places, entries.data, entries.shape, check_invariants=False).coalesce()


def as_problem(P, q, A, b, G, h, lower=None, upper=None):
    (P, A, G), (q, b, h) = map(tensor, (P, A, G)), map(torch.tensor, (q, b, h))
    return Problem(
        lambda x: x @ (P.to(x.dtype) @ x) / 2 + q.to(x) @ x,
        lambda x: A.to(x.dtype) @ x - b.to(x),
        lambda x: G.to(x.dtype) @ x - h.to(x),
        lower,
        upper,
    )


def planted(seed, curvature=1.0):
    """Of the inequalities, a third are active and two more only weakly. Every fifth variable is on a bound."""
    random = np.random.default_rng(seed)

    def rows(count):
        return (
            random.normal(size=(count, N)) * (random.random((count, N)) < 0.02)
            + np.eye(N)[random.permutation(N)[:count]]
        )

    root, A, G, x = rows(N // 2), rows(30), rows(60), random.normal(size=N)
    P, is_active, is_held = curvature * (root.T @ root + 0.1 * np.eye(N)), np.arange(60) % 3 == 0, np.arange(N) % 5 == 0
    z, push = random.uniform(0.1, 1, 60) * is_active, random.uniform(0.1, 1, N) * is_held
    room = np.where(is_active | (np.arange(60) < 3), 0.0, 1.0)
    q = push - P @ x - A.T @ random.normal(size=30) - G.T @ z
    return {"P": P, "q": q, "A": A, "b": A @ x, "G": G, "h": G @ x + room, "lower": x - ~is_held, "upper": x + 2}, x


def solved(problem, dtype=torch.float64, **options):
    result = solve(problem, torch.zeros(N, dtype=dtype), **options)
    assert "predictor-corrector" in result.notes
    return result


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 5e-2)])
@given(seeds)
def test_planted_solutions(dtype, tol, seed):
    """At the tolerance of float32, polishing may guess wrongly. x is then off by a few times its square root."""
    data, x = planted(seed)
    result = solved(as_problem(**data), dtype)
    assert result.success and result.iterations <= 20 and len(result.history["mu"]) == result.iterations
    close(result.x, x, tol)


@given(seeds)
def test_duplicate_paired_empty_and_single_rows_and_fixed_variables(seed):
    data, x = planted(seed)
    A, G, unit = data["A"], data["G"], np.eye(N)
    data["A"] = np.vstack([A[5:], -2 * A[5:9], A[10] + A[11], np.zeros(N), unit[1]])
    # The first five equalities become pairs of inequalities, and two more rows leave no interior between them.
    data["G"] = np.vstack([G, 3 * G[:6], A[:5], -A[:5], np.zeros(N), -2 * unit[:10], unit[11:13], -unit[11] - unit[12]])
    room = np.concatenate([data["h"] - G @ x, np.arange(6) % 2, np.zeros(24)])
    data["b"], data["h"] = data["A"] @ x, data["G"] @ x + room
    data["lower"][20:23] = data["upper"][20:23] = x[20:23]
    problem = as_problem(**data)
    result = solved(problem)
    assert result.success and result.iterations <= 30 and kkt_error(problem, result) <= 1e-7
    close(result.x, x, 1e-3)


@given(seeds)
def test_badly_scaled_linear_programs(seed):
    (data, _), random = planted(seed, curvature=0), np.random.default_rng(seed)
    columns, rows = 10 ** random.uniform(-2, 2, N), 10 ** random.uniform(-2, 2, 60)
    data |= {"q": data["q"] * columns, "A": data["A"] * columns, "G": rows[:, None] * data["G"] * columns}
    data |= {"h": rows * data["h"], "lower": data["lower"] / columns, "upper": data["upper"] / columns}
    bounds = np.stack([data["lower"], data["upper"]], 1)
    truth = scipy.optimize.linprog(data["q"], data["G"], data["h"], data["A"], data["b"], bounds)
    result = solved(as_problem(**data))
    assert result.success and result.iterations <= 30
    close(result.objective, truth.fun)


def test_a_callback_sees_the_same_iterations_and_the_history_is_true():
    problem, seen = as_problem(**planted(0)[0]), []
    plain, watched = solved(problem), solved(problem, callback=lambda progress: seen.append(progress.iteration))
    assert seen == list(range(1, plain.iterations + 1)) and torch.equal(plain.x, watched.x)
    assert set(plain.history) == set(watched.history)
    for name in ("objective", "feasibility", "multiplier_norm"):  # The KKT check sees x once it is within the bounds.
        close(plain.history[name][-4:], watched.history[name][-4:], 1e-4)
    short = solved(problem, max_iterations=3)
    assert short.status == Status.MAX_ITERATIONS and short.iterations == 3


def test_each_row_of_a_batch_ends_in_its_own_way():
    """The rows are convex, concave, and infeasible."""
    problem = Problem(
        lambda x, p: p[0] * (x - 0.25).square().sum(), inequality=lambda x, p: p[1] - x[1:] - x[:-1], lower=0, upper=1
    )
    params = torch.tensor([[1.0, 1.0], [-1.0, 0.0], [1.0, 3.0]]).double()
    result = solve(problem, torch.full((3, N), 0.6).double(), params=params, batched=True)
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INFEASIBLE]
    close(result.x[:2], torch.tensor([[0.5], [1.0]]).expand(2, N))


def test_an_unbounded_program_is_called_so():
    problem = Problem(lambda x: -x.sum(), equality=lambda x: x[1:] - x[:-1], lower=0)
    assert solve(problem, torch.zeros(N).double()).status == Status.UNBOUNDED


@pytest.mark.parametrize("term", [torch.abs, torch.relu, lambda x: x**4])
def test_kinks_and_higher_powers_are_no_quadratic_program(term):
    problem = as_problem(**planted(0)[0])
    problem = replace(problem, objective=lambda x, own=problem.objective: own(x) + term(x[0] + 100))
    assert "predictor-corrector" not in solve(problem, torch.zeros(N).double(), max_iterations=2).notes
