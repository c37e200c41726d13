import pytest
import torch
from hypothesis import given

from tests.truth import close, planted, randoms, seeds, vector
from torchcon import Problem, Status, solve
from torchcon.methods.martensson.method import a_priori_c
from torchcon.methods.martensson.multiplier_functions import MULTIPLIER_FUNCTIONS, GeneralLagrangian, UsersOwn
from torchcon.model.build import build_model
from torchcon.problems import get

QUADRATIC = get("martensson_quadratic")
functions = pytest.mark.parametrize("function", MULTIPLIER_FUNCTIONS)


class IndefiniteQuadratic:
    """A quadratic that is convex on its linear constraints only, and Theorem 4's c0."""

    def __init__(self, seed, n=5, m=2):
        random = randoms(seed)
        self.A = torch.linalg.qr(random(n, m))[0].T * (1 + random(m, 1).abs())
        root, b, q = random(n, n), random(m), random(n)
        convex = root @ root.T / n + torch.eye(n)
        self.Q = convex - 2 * torch.linalg.eigvalsh(convex)[-1] * self.A.T @ self.A
        self.problem = Problem(lambda x: x @ self.Q @ x / 2 + q @ x, lambda x: self.A @ x - b)
        self.x0 = random(n)
        kkt = torch.cat([torch.cat([self.Q, self.A.T], 1), torch.cat([self.A, torch.zeros(m, m)], 1)])
        self.solution = torch.linalg.solve(kkt, torch.cat([-q, b]))[:n]
        self.c0 = self.threshold(self.Q)

    def threshold(self, matrix):
        """The least c for which matrix + 2 c A'A is positive definite, by bisection."""
        low, high = 0.0, 1e4
        for _ in range(60):
            c = (low + high) / 2
            low, high = (low, c) if torch.linalg.eigvalsh(matrix + 2 * c * self.A.T @ self.A)[0] > 0 else (c, high)
        return high


def lagrangian(problem, x, function, c, multipliers=None):
    model, x = build_model(problem, x)
    model.warm = None if multipliers is None else multipliers[None]
    function = MULTIPLIER_FUNCTIONS[function] if isinstance(function, str) else UsersOwn(function)
    return GeneralLagrangian(model, vector(c), function), model.linearize(x)


def by_autograd(problem, function, c, constant):
    """H, written directly from the paper."""

    def H(x):
        h, J, gradient = (
            problem.equality(x),
            torch.func.jacrev(problem.equality)(x),
            torch.func.grad(problem.objective)(x),
        )
        mu = -torch.linalg.solve(
            J @ J.T + (function == "regularised") * (h @ h) * torch.eye(len(h)).double(), J @ gradient
        )
        mu = constant if function == "constant" else mu + (function == "steepened") * (h @ h) * h
        return problem.objective(x) + mu @ h + c * h @ h

    return H


@pytest.mark.parametrize(
    ("c", "residuals", "status"),
    [
        (1, [1, 1 / 2, 1 / 4], Status.CONVERGED),
        (5, [1 / 7, 1 / 98, 1 / 1372], Status.CONVERGED),
        (2 / 3, [2, 2, 2], Status.MAX_ITERATIONS),
        (1 / 2, [4, 8, 16], Status.STALLED),
    ],
)
def test_residual_sequences(c, residuals, status):
    result = solve(QUADRATIC.problem, QUADRATIC.x0, method="hestenes", c=c, max_iterations=40)
    close(result.history["feasibility"][:3], residuals, 1e-9)
    assert result.status is status and (result.success or "raise c" in result.message)


@pytest.mark.parametrize("method", ["multiplier_newton", "multiplier_linearized"])
@given(seeds)
def test_second_order_algorithms_need_one_update(method, seed):
    truth = IndefiniteQuadratic(seed)
    # With the least-squares multiplier, H has the Hessian Q - R Q - Q R + 2 c A'A, where R projects onto A's rows.
    R = torch.linalg.pinv(truth.A) @ truth.A
    c = 1.5 * max(truth.c0, truth.threshold(truth.Q - R @ truth.Q - truth.Q @ R))
    result = solve(truth.problem, truth.x0, method=method, c=c)
    assert result.success and result.iterations == 2
    close(result.x, truth.solution)


@functions
@given(seeds)
def test_theorems_1_and_2(function, seed):
    truth = planted(seed, equalities=2, inequalities=0, bounds=False)
    problem = Problem(
        lambda x: truth.problem.objective(x) - 3 * truth.problem.equality(x).square().sum(), truth.problem.equality
    )
    for c in (-2.0, 0.0, 500.0):
        H, point = lagrangian(problem, truth.x, function, c, truth.eq)
        close(H.gradient(point), torch.zeros(1, 5), 1e-9)
    close(H.hessian(point)[0], torch.func.hessian(by_autograd(problem, function, c, truth.eq))(truth.x), 1e-8)
    assert torch.linalg.eigvalsh(H.hessian(point)).min() > 0
    assert torch.linalg.eigvalsh(H.replace(c=vector(-500)).hessian(point)).min() < 0


@functions
def test_value_and_gradient_away_from_the_solution(function):
    example = get("powell")
    H, point = lagrangian(example.problem, example.x0, function, 0.5, vector(1, 2, 3))
    gradient, value = torch.func.grad_and_value(by_autograd(example.problem, function, 0.5, vector(1, 2, 3)))(
        example.x0
    )
    close(H.value(point)[0], value, 1e-10)
    close(H.gradient(point)[0], gradient, 1e-10)


@given(seeds)
def test_theorem_4_has_its_threshold_at_twice_c0(seed):
    truth = IndefiniteQuadratic(seed)
    for factor in (1.7, 2.4):
        result = solve(truth.problem, truth.x0, method="hestenes", c=factor * truth.c0, max_iterations=25)
        early, late = result.history["feasibility"][-2:]
        assert late / early == pytest.approx(1 / (factor - 1), rel=0.05)


@given(seeds)
def test_theorem_5(seed):
    truth = planted(seed, equalities=2, inequalities=0, bounds=False)
    model, x = build_model(truth.problem, truth.x)
    J, hessian = model.linearize(x).jacobian[0], model.hessian(x, truth.eq[None])[0]
    projected = (torch.eye(5) - torch.linalg.pinv(J) @ J) @ hessian
    ranks = [torch.linalg.matrix_rank(projected + 2 * c * J.T @ J, rtol=1e-9) for c in (-3, 1e-3, 3, 0)]
    assert ranks == [5, 5, 5, 3]


def test_the_singular_problems():
    u, c = vector(0.3, -1.1), 4.0
    for name, function, expected in [
        ("martensson_1", "constant", (1 + c) * (u[0] - u[1]) ** 2),
        ("martensson_1", "least_squares", (c - 1) * (u[0] - u[1]) ** 2),
        ("martensson_2", "least_squares", c * u.sum() ** 2),
    ]:
        H, point = lagrangian(get(name).problem, u, function, c)
        close(H.value(point)[0], expected, 1e-12)
    for c in (1.0, 1e3):
        H, point = lagrangian(get("martensson_2").problem, vector(0, 0), "constant", c)
        assert torch.linalg.eigvalsh(H.hessian(point)).min() < 0


def test_the_a_priori_estimate_separates_descent_from_ascent_of_the_violation():
    example = get("hs39")
    H, point = lagrangian(example.problem, example.x0, "least_squares", 0.0)
    towards = point.jacobian[0].T @ point.constraints[0]
    below, above = (H.replace(c=a_priori_c(H, point) + d).gradient(point)[0] @ towards for d in (-1e-6, 1e-6))
    assert below < 0 < above


@pytest.mark.parametrize("inner", ["newton", "dfp", "dfp_differences", "powell"])
def test_one_minimisation_of_h_solves_the_problem(inner):
    result = solve(QUADRATIC.problem, QUADRATIC.x0, method="generalized_lagrangian", inner=inner, tol=1e-6)
    assert result.success and result.iterations == 1
    close(result.x, QUADRATIC.solution, 1e-5)


@pytest.mark.parametrize("method", ["generalized_lagrangian", "multiplier_linearized"])
def test_a_users_own_multiplier_function(method):
    # -2 u1 is the multiplier wherever the first stationarity equation holds.
    result = solve(QUADRATIC.problem, QUADRATIC.x0, method=method, multiplier_function=lambda u: -2 * u[0], c=5.0)
    assert result.success and result.iterations <= 2
    close(result.x, QUADRATIC.solution)
    with pytest.raises(ValueError, match="returned 2 values"):
        solve(QUADRATIC.problem, QUADRATIC.x0, method=method, multiplier_function=lambda u: u)


@pytest.mark.parametrize("method", ["hestenes", "generalized_lagrangian"])
def test_a_slack_that_starts_closed_can_open(method):
    result = solve(
        Problem(lambda x: (x - 1).square().sum(), None, lambda x: x[0] - 2, lower=0), [2.0, 0.0], method=method
    )
    close(result.x, [1, 1])
