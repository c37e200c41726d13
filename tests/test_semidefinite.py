"""Matrix inequalities, against closed forms, the Riccati equation and differences."""

import pytest
import scipy.linalg
import torch
from hypothesis import given, settings

import torchcon
from tests.truth import close, randoms, seeds, vector
from torchcon import Problem, Status, solve

EYE = torch.eye(4, dtype=torch.float64)


def symmetric(X):
    return (X + X.mH) / 2


def with_spectrum(values, seed=0):
    basis = torch.linalg.qr(randoms(seed)(len(values), len(values))).Q
    return basis * values @ basis.T


def clamped(A, low=0, high=None):
    values, basis = torch.linalg.eigh(A)
    return basis * values.clamp(low, high).unsqueeze(-2) @ basis.mH


def distance(X, A):
    return (X - A).square().sum() / 2


PROJECTION = Problem(distance, semidefinite=lambda X, A: symmetric(X))
TARGET = with_spectrum(vector(-2, -0.5, 1, 3))
METHODS = [
    {},
    {"structure": "matrix_free"},
    {"codegen": False},
    {"method": "interior_point"},
    {"method": "safeguarded_alm"},
    {"method": "standard_alm", "inner": "lbfgs"},
]


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_the_projection_and_its_multiplier(options):
    result = solve(PROJECTION, 0 * EYE, params=TARGET, **options)
    assert result.success
    close(result.x, clamped(TARGET))
    close(result.semidefinite_multipliers, clamped(-TARGET))


def test_a_batch_in_float32_and_a_warm_start():
    targets = symmetric(randoms(1)(3, 4, 4))
    result = solve(PROJECTION, torch.zeros(3, 4, 4), params=targets.float(), batched=True)
    assert result.success.all() and result.row(1).semidefinite_multipliers.dtype == torch.float32
    close(result.x, clamped(targets), 2e-3)
    exact = solve(PROJECTION, 0 * targets, params=targets, batched=True)
    again = solve(PROJECTION, exact.x, params=targets, batched=True, warm_start=exact, method="safeguarded_alm")
    assert again.success.all() and (again.iterations == 0).all()


@settings(max_examples=4)
@given(seeds)
def test_a_planted_solution_beside_every_other_kind_of_constraint(seed):
    """Each block is nonlinear, and has a multiplier on its null space."""
    random, x = randoms(seed), vector(0.5, -1, 2, 0, 1)
    F, a, b = symmetric(random(5, 2, 4, 4)), random(5), random(5)
    slacks = torch.stack([with_spectrum(vector(0, 1, 2, 3), seed + each) for each in range(2)])
    duals = torch.stack([with_spectrum(vector(2, 0, 0, 0), seed + each) for each in range(2)])
    pull = torch.einsum("kbij,bij->k", F, duals) - 0.7 * a - 1.5 * b + vector(0, 0, 0, 3, 0)

    def matrices(z):
        bent = slacks + torch.einsum("k,kbij->bij", z - x, F) - 0.1 * (z - x).square().sum() * EYE
        return {"stack": bent, "idle": (9 + z[:2].sin()).diag()}

    functions = lambda z: pull @ z + (z - x).square().sum(), lambda z: a @ (z - x), lambda z: b @ (z - x)
    result = solve(Problem(*functions, [-9, -9, -9, 0, -9], semidefinite=matrices), torch.ones_like(x))
    assert result.success
    close(result.x, x, 1e-5)
    close(result.semidefinite_multipliers["stack"], duals, 1e-3)
    close(result.semidefinite_multipliers["idle"], torch.zeros(2, 2))


@pytest.mark.parametrize("is_written_with_eigenvalues", [False, True])
def test_a_density_matrix_finds_the_ground_state(is_written_with_eigenvalues):
    C = symmetric(torch.complex(*randoms(2)(2, 5, 5)))

    def state(x):
        return symmetric(torch.complex(x[0], x[1]))

    cone = {"inequality": lambda x: -torch.linalg.eigvalsh(state(x))[0]}
    cone = cone if is_written_with_eigenvalues else {"semidefinite": state}
    problem = Problem(lambda x: (C @ state(x)).trace().real, lambda x: state(x).trace().real - 1, **cone)
    result, least = solve(problem, torch.zeros(2, 5, 5, dtype=torch.float64)), torch.linalg.eigvalsh(C)[0]
    assert result.success
    close(result.objective, least)
    if not is_written_with_eigenvalues:
        torch.testing.assert_close(result.semidefinite_multipliers, C - least * torch.eye(5), atol=1e-6, rtol=0)


@pytest.mark.parametrize("unit", [1, 1e-5, 1e6])
def test_state_feedback_has_the_cost_of_the_riccati_equation(unit):
    A, B = randoms(3)(4, 4) / 2, randoms(4)(4, 2)

    def matrices(v):
        X, W, Y = symmetric(v["X"]), symmetric(v["W"]), v["Y"]
        block = torch.cat([torch.cat([W, Y], 1), torch.cat([Y.T, X], 1)])
        return [-2 * symmetric(A @ X + B @ Y) - unit * EYE, block]

    start = {"X": unit * EYE, "W": unit * EYE[:2, :2], "Y": 0 * B.T}
    result = solve(Problem(lambda v: v["X"].trace() + v["W"].trace(), semidefinite=matrices), start)
    assert result.success
    close(result.objective / unit, scipy.linalg.solve_continuous_are(A, B, EYE, EYE[:2, :2]).trace())


def singular_values_clamped(A, low, high):
    U, values, V = torch.linalg.svd(A, full_matrices=False)
    return U * values.clamp(low, high) @ V


WIDE, TALL = with_spectrum(torch.linspace(-3, 3, 10).double()), randoms(5)(5, 3)
SPELLINGS = {
    "least": (lambda X: -torch.linalg.eigvalsh(symmetric(X))[0], WIDE, clamped(WIDE)),
    "every": (lambda X: -torch.linalg.eigvalsh(symmetric(X)), WIDE, clamped(WIDE)),
    "both ends": (lambda X: [(e := torch.linalg.eigvalsh(symmetric(X))) - 2, -2 - e], WIDE, clamped(WIDE, -2, 2)),
    "spectral norm": (lambda X: torch.linalg.matrix_norm(X, 2) - 1, TALL, singular_values_clamped(TALL, 0, 1)),
    "every singular value": (lambda X: torch.linalg.svdvals(X) - 1, TALL, singular_values_clamped(TALL, 0, 1)),
    "least singular value": (lambda X: 2.5 - torch.linalg.svdvals(X)[-1], TALL, singular_values_clamped(TALL, 2.5, 9)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_bound_on_a_spectrum_becomes_a_matrix_inequality(name):
    inequality, target, expected = SPELLINGS[name]
    result = solve(Problem(lambda X: distance(X, target), None, inequality), target)
    assert result.success and result.semidefinite_multipliers is None
    close(result.x, expected, 1e-5)


def projection_derivative(A, direction):
    """By divided differences, which hold where eigenvalues repeat."""
    values, basis = torch.linalg.eigh(A)
    weights = (values.relu() + values.relu()[:, None]) / (values.abs() + values.abs()[:, None])
    return basis @ (weights * (basis.T @ direction @ basis)) @ basis.T


@pytest.mark.parametrize("options", METHODS[:3], ids=str)
@pytest.mark.parametrize("values", [(-2, -0.5, 1, 3), (-1, -1, 2, 2), (-1, -1, -1, -1), (1, 1, 1, 2)])
def test_gradients_of_the_projection_where_eigenvalues_repeat(values, options):
    A, weights = with_spectrum(vector(*values)).requires_grad_(), symmetric(randoms(6)(4, 4))
    result, expected = solve(PROJECTION, 0 * EYE, params=A, **options), projection_derivative(A.detach(), weights)
    close(torch.autograd.grad((weights * result.x).sum(), A, retain_graph=True)[0], expected, 1e-5)
    close(torch.autograd.grad((weights * result.semidefinite_multipliers).sum(), A)[0], expected - weights, 1e-5)


def test_gradients_through_a_bound_on_every_eigenvalue():
    A, weights = with_spectrum(vector(-1, -1, 2, 2)).requires_grad_(), symmetric(randoms(6)(4, 4))
    result = solve(Problem(lambda X: distance(X, A), None, SPELLINGS["every"][0]), EYE)
    close(torch.autograd.grad((weights * result.x).sum(), A)[0], projection_derivative(A.detach(), weights), 1e-5)


def test_gradients_of_a_linear_program_whose_skew_part_is_free():
    """The solution projects onto the least eigenvector."""
    C, weights = TARGET.clone().requires_grad_(), randoms(7)(4, 4)
    result = solve(Problem(lambda X: (symmetric(C) * X).sum(), lambda X: X.trace() - 1, semidefinite=symmetric), EYE)
    lowest = torch.linalg.eigh(symmetric(C))[1][:, 0]
    found, expected = (
        torch.autograd.grad((weights * each).sum(), C)[0] for each in (symmetric(result.x), lowest.outer(lowest))
    )
    close(found, expected, 1e-4)


def test_gradients_by_the_data_of_a_nonlinear_inequality_match_differences():
    def matrix(x, t):
        return torch.stack([1 + t * x[0], x[1] * x[2], x[1] * x[2], 1 - x[2] ** 2]).view(2, 2)

    problem = Problem(lambda x, t: (x - vector(-1, 2, 1)).square().sum(), upper=1.5, semidefinite=matrix)
    t, start = vector(0.8)[0].requires_grad_(), vector(0, 0, 0)
    ahead, behind = (solve(problem, start, params=t.detach() + each, tol=1e-10).x for each in (1e-4, -1e-4))
    close(torch.autograd.grad(solve(problem, start, params=t).x.sum(), t)[0], (ahead - behind).sum() / 2e-4, 1e-4)


def test_infeasible_and_unbounded_problems():
    def opposed(x):
        return {"pair": torch.stack([x[0] * EYE - TARGET, TARGET + x[1] * EYE.flip(0) - x[0] * EYE - 9 * EYE])}

    result = solve(Problem(lambda x: x.sum(), semidefinite=opposed), vector(0, 0))
    assert result.status == Status.INFEASIBLE and result.message.count("semidefinite['pair'][1] by") == 1
    assert (
        solve(Problem(lambda x: -x[0], semidefinite=lambda x: x * EYE - TARGET), vector(0)).status == Status.UNBOUNDED
    )


@pytest.mark.parametrize(
    ("function", "start", "error", "words"),
    [
        (lambda X: X[:3], EYE, ValueError, r"square matrix .* shape \[3, 4\]"),
        (lambda X: {"P": X[0]}, EYE, ValueError, r"semidefinite\['P'\] must be a square"),
        (lambda X: [symmetric(X), X], EYE + EYE.roll(1, 0), ValueError, r"semidefinite\[1\] is not symmetric"),
        (lambda X: X, EYE, ValueError, "is not symmetric at the solution"),
        (lambda X: None, EYE, TypeError, "must be a torch tensor"),
    ],
)
def test_a_bad_matrix_is_named(function, start, error, words):
    with pytest.raises(error, match=words):
        solve(Problem(lambda X: distance(X, randoms(0)(4, 4)), semidefinite=function), start)


@pytest.mark.parametrize(
    "method", sorted(set(torchcon.METHODS) - {"auto", "interior_point", "safeguarded_alm", "standard_alm"})
)
def test_the_other_methods_refuse_by_name(method):
    with pytest.raises(ValueError, match=f"{method} does not take the matrix inequalities"):
        solve(PROJECTION, EYE, params=TARGET, method=method)


def test_a_safeguard_limits_the_eigenvalues_of_the_multiplier():
    """Below the true ones, only a growing penalty can make up for it. The history shows both."""
    free, held = (
        solve(PROJECTION, EYE, params=TARGET, method="safeguarded_alm", multiplier_bound=bound, tol=1e-6).history
        for bound in (10, 1)
    )
    assert held["penalty"][-1] > 1000 * free["penalty"][-1]
    close(free["multiplier_eigenvalues"][-1], [2, 0.5, 0, 0], 1e-4)
    assert free["least_eigenvalue"][0] < -0.01 < free["least_eigenvalue"][-1]


def test_a_prepared_solver_follows_its_parameters():
    solver = torchcon.prepare(PROJECTION, EYE, params=TARGET)
    for target in (TARGET, -TARGET, -TARGET):
        close(solver(EYE, params=target).x, clamped(target))


def test_a_diagnosis():
    def diagnosis(x, target):
        return torchcon.diagnose(PROJECTION, x, params=target, verbose=False)

    found = diagnosis(clamped(TARGET), TARGET)
    assert found.is_kkt and found.licq and found.strict_complementarity and found.second_order == "strict minimum"
    assert found.active == ["semidefinite (2 of 4 eigenvalues)"]
    close(found.semidefinite_multipliers, clamped(-TARGET), 1e-5)
    assert not diagnosis(0 * EYE, TARGET).is_kkt and diagnosis(TARGET, TARGET).violated
    assert not diagnosis(clamped(TARGET), clamped(TARGET)).strict_complementarity


def test_continuation_and_multistart_keep_the_matrix_multipliers():
    problem = Problem(lambda x, p: (x - p).square().sum(), semidefinite=lambda x, p: x.diag())
    targets = torch.stack([vector(1, -1), vector(1, -2)])
    path = torchcon.continuation(problem, vector(1, 1), targets)
    close(path.semidefinite_multipliers.diagonal(0, 1, 2), [[0, 2], [0, 4]])
    found = torchcon.multistart(problem, vector(1, 1), params=targets[0], starts=3)
    close(found.best.semidefinite_multipliers.diagonal(), [0, 2])


@pytest.mark.parametrize("concave", [0, 0.1])
def test_gradients_at_kinks_beside_a_matrix_inequality_match_differences(concave):
    def objective(x, p):
        total = (x - p).square().sum() + x.abs().sum() / 2
        return total - concave * (x[0, 0] + 5).abs() if concave else total

    problem, (target, weights, change) = Problem(objective, semidefinite=lambda x, p: x + x.T), randoms(2)(3, 4, 4)

    def value(p):
        result = solve(problem, torch.eye(4, dtype=torch.float64), params=p)
        assert result.success and torch.linalg.eigvalsh(result.semidefinite_multipliers)[-1] > 0.1
        return (weights * result.x).sum()

    ahead, behind = (value(target + step * change) for step in (1e-3, -1e-3))
    (gradient,) = torch.autograd.grad(value(target.requires_grad_()), target)
    close((gradient * change).sum(), (ahead - behind) / 2e-3, 1e-3)


def test_gradients_by_a_captured_tensor_through_a_large_eigenvalue_bound():
    target = randoms(0)(60, 60).requires_grad_()
    problem = Problem(lambda x: (x - target).square().sum(), inequality=lambda x: -torch.linalg.eigvalsh(x + x.T)[0])
    values, vectors = torch.linalg.eigh((target + target.T) / 2)
    found = solve(problem, torch.eye(60, dtype=torch.float64)).x, vectors * values.relu() @ vectors.T
    close(*(torch.autograd.grad(each[0, 0], target)[0] for each in found))


@pytest.mark.parametrize("unit, weight, price", [(1e-6, 1e4, 1e-5), (1e5, 1e-4, 1e6)])
def test_a_bound_on_an_eigenvalue_is_met_without_matrices_in_any_units(unit, weight, price):
    given = randoms(0)(12, 12)
    values, vectors = torch.linalg.eigh(given := given + given.T)
    problem = Problem(
        lambda x: price * (x / unit - given).square().sum(),
        inequality=lambda x: -weight * torch.linalg.eigvalsh((x + x.T) / unit)[0],
    )
    result = solve(problem, unit * torch.eye(12, dtype=torch.float64), structure="matrix_free")
    assert result.success
    close(result.x / unit, vectors * values.relu() @ vectors.T)


@pytest.mark.parametrize("unit, weight, price", [(1e-5, 1e3, 1e4), (1e4, 1e-3, 1e-5), (1, 1e6, 1)])
def test_a_bound_on_a_spectral_norm_is_met_in_any_units(unit, weight, price):
    given = randoms(12)(45, 35)
    left, values, right = torch.linalg.svd(given, full_matrices=False)
    problem = Problem(
        lambda x: price * (x / unit - given).square().sum(),
        inequality=lambda x: weight * (torch.linalg.matrix_norm(x / unit, 2) - 5),
    )
    result = solve(problem, 0.1 * unit * given)
    assert result.success
    close(result.x / unit, left * values.clamp_max(5) @ right)


def lovasz_number(order, unit=1, weight=1, price=1):
    """That of a Paley graph is the root of its order (Lovász 1979)."""
    places = torch.arange(order)
    edges = torch.isin(places - places[:, None], places[1:].square() % order).nonzero().unbind(1)

    def room(x):
        free = torch.zeros(order, order, dtype=x.dtype).index_put(edges, x[1:])
        return weight * ((x[0] * torch.eye(order, dtype=x.dtype) + free + free.T) / unit - 1)

    return Problem(lambda x: price * x[0] / unit, semidefinite=room), torch.zeros(1 + len(edges[0])).double()


def test_a_matrix_that_is_far_larger_than_its_multiplier_needs_no_schur_complement():
    result = solve(*lovasz_number(37), structure="matrix_free")
    assert result.success
    close(result.objective, 37**0.5)


@pytest.mark.parametrize("unit, weight, price", [(1e-4, 1e5, 1e-6), (2e-4, 1, 1), (1e5, 1e-4, 1e6)])
def test_the_duality_gap_is_narrow_in_any_units(unit, weight, price):
    result = solve(*lovasz_number(29, unit, weight, price))
    assert result.success
    close(result.x[0] / unit, 29**0.5, 1e-6)


def test_the_max_cut_relaxations_of_two_odd_cycles():
    """Each variable enters one entry of a block. A cycle of length n has the value n cos^2(pi / 2n)."""
    n, weights = 31, vector(1, 3)
    ring = torch.eye(n, dtype=torch.float64).roll(1, 0)
    laplacians = weights[:, None, None] * (2 * torch.eye(n) - ring - ring.T) / 4
    problem = Problem(lambda x: x.sum(), semidefinite=lambda x: x.diag_embed() - laplacians)
    result = solve(problem, torch.zeros(2, n, dtype=torch.float64), method="interior_point")
    assert result.success and result.iterations < 15
    close(result.x.sum(1), weights * n * vector(torch.pi / (2 * n)).cos().square())


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_nuclear_norm_completes_a_matrix_without_matrices_in_any_unit(unit):
    random = randoms(0)
    truth, is_seen = random(20, 1) @ random(1, 20), random(20, 20) < 0.5
    problem = Problem(lambda X: torch.linalg.svdvals(X / unit).sum(), lambda X: (X / unit - truth)[is_seen])
    result = solve(problem, unit * truth * is_seen, structure="matrix_free", time_limit=60)
    assert result.success
    close(result.x / unit, truth, 1e-5)
