"""With ``as_printed=True``, each method takes the steps that its paper's formulas give on paper."""

import math

import pytest
import torch
from torch.autograd.functional import jacobian

from tests.truth import close, vector
from torchcon import METHODS, OutsideClassError, Problem, Status, solve
from torchcon.problems import get

STEEP = 1000
"""A gradient this large would be scaled down, were the method not as printed."""


def printed(method, problem, x0, steps, **options):
    return solve(problem, x0, method=method, as_printed=True, max_iterations=steps, tol=1e-12, **options).history


def test_every_method_of_a_paper_has_the_switch():
    assert {name for name, method in METHODS.items() if not hasattr(method, "as_printed")} == {"auto", "interior_point"}


@pytest.mark.parametrize(("method", "options"), [("standard_alm", {}), ("safeguarded_alm", {"multiplier_bound": 30})])
def test_algorithm_2_2(method, options):
    """For min STEEP x^2 / 2 with 1 - x <= 0, the subproblem's minimiser is (u + rho) / (STEEP + rho)."""
    problem = Problem(lambda x: STEEP * x.square().sum() / 2, inequality=lambda x: 1 - x)
    multiplier, rho, V, rows = 0.0, 10.0, math.inf, []
    for _ in range(5):
        u = min(multiplier, options.get("multiplier_bound", math.inf))
        x = (u + rho) / (STEEP + rho)
        multiplier, last, V = max(0, u + rho * (1 - x)), V, abs(min(x - 1, u / rho))
        rows.append((x, multiplier, rho, V))
        rho *= 1 if 0.25 * last >= V else 10
    history = printed(method, problem, [5.0], 5, **options)
    close(torch.stack([history[key].flatten() for key in ("x", "multipliers", "penalty", "V")], 1), rows, 1e-9)


def test_algorithm_2_2_does_not_restart_from_a_stationary_point_of_the_violation():
    example = get("kanzow_steck")
    options = {"method": "standard_alm", "rho0": 1.0, "gamma": 2.0, "max_iterations": 20}
    assert -0.01 < solve(example.problem, example.x0, as_printed=True, **options).history["x"][-1] < 0
    assert solve(example.problem, example.x0, **options).success


def line_problem():
    """With L = f + u h + c h^2, the minimiser has h = -(STEEP + u) / (STEEP + 2 c)."""
    return Problem(lambda x: STEEP * x.square().sum() / 2, equality=lambda x: x - 1)


def residual(u, c):
    return -(STEEP + u) / (STEEP + 2 * c)


@pytest.mark.parametrize(("method", "growth"), [("multiplier", 2), ("hestenes", 1)])
def test_the_first_order_update(method, growth):
    u, c, expected = 0.0, 1.0 if method == "multiplier" else 10.0, []
    for _ in range(6):
        expected.append(residual(u, c))
        u, c = u + 2 * c * expected[-1], growth * c
    close(printed(method, line_problem(), [5.0], 6)["x"].flatten() - 1, expected, 1e-9)


def test_the_quasi_newton_multiplier_method_is_the_secant_method_in_one_dimension():
    first = residual(0, 1)
    close(printed("qn_multiplier", line_problem(), [5.0], 3)["x"].flatten() - 1, [first, residual(first, 1), 0], 1e-8)


def test_the_primal_dual_search_finds_the_solution_on_the_tangent():
    """H1 is exact after one search, so (13) is the tangent of x(u), and (18) has its zero at beta = 1 / H1."""
    problem = Problem(lambda x: 2 * x.square().sum(), equality=lambda x: x - 1)
    history = printed("primal_dual_qn", problem, [5.0], 2)
    close(history["x"].flatten(), [1 / 3, 1])
    close(history["step_size"][1], 6)


def test_the_simultaneous_scheme():
    """(7) to (11) on a quadratic, with c = 1."""
    problem = Problem(lambda x: vector(1, 3) @ x.square() / 4, equality=lambda x: x.sum() - 1)

    def L_x(x, u):
        return vector(1, 3) * x / 2 + u + 2 * (x.sum() - 1)

    x, u, H1, H2, expected = vector(2, 1), 0.0, torch.eye(2, dtype=torch.float64), -1.0, []
    for _ in range(3):
        du = -H2 * (x.sum() - 1 - (H1 @ L_x(x, u)).sum())
        s = -H1 @ (L_x(x, u) + du)
        y = L_x(x + s, u + du) - L_x(x, u + du)
        left = torch.eye(2) - torch.outer(s, y) / (y @ s)
        x, u, H1, H2 = x + s, u + du, left @ H1 @ left.T + torch.outer(s, s) / (y @ s), du / s.sum()
        expected.append(x)
    close(printed("primal_dual_qn", problem, [2.0, 1.0], 3, simultaneous=True)["x"], torch.stack(expected))


def test_an_exact_search_goes_as_far_as_it_must():
    close(printed("rqp", Problem(lambda x: 1e-4 * x.square().sum()), [1.0], 1)["step_size"], [5000], 1e-4)
    close(
        printed("convex_simplex", Problem(lambda x: -x[0], lambda x: x.sum() - 1e6, lower=0), [0, 1e6], 1)["x"],
        [[1e6, 0]],
    )


def test_newtons_method_trusts_a_matrix_that_is_only_nearly_singular():
    problem = Problem(lambda x: x.square().sum() / 2, lambda x: [x[0] - 1, x[0] - 1 + 3e-6 * (x[1] - 1)])
    close(printed("newton_kkt", problem, [0.0, 0.0, 1.0], 1)["x"], [[1, 1, 0]], 1e-3)


def test_the_first_order_scheme_with_any_multiplier_function():
    """Example 3's steepened function is -STEEP x + h^(2 n + 1) here."""
    u, expected = 0.0, []
    for _ in range(4):
        expected.append(h := residual(u, 400))
        u = -STEEP * (1 + h) + h**5
    history = printed("hestenes", line_problem(), [5.0], 4, c=400, multiplier_function="steepened", exponent=2)
    close(history["x"].flatten() - 1, expected, 1e-9)


@pytest.mark.parametrize("method", ["multiplier_newton", "multiplier_linearized"])
def test_the_second_order_algorithms_solve_the_papers_example_in_one_update(method):
    example = get("martensson_quadratic")
    history = printed(method, example.problem, example.x0, 2, c=1.0)
    close(history["feasibility"][0], 1)
    close(history["x"][1], [-2 / 3, -4 / 3], 1e-9)


def test_direct_minimisation_holds_twice_the_a_priori_estimate():
    """H = STEEP x^2 / 2 - STEEP x h + c h^2 has the gradient (2 c - STEEP) h, so the estimate is STEEP / 2."""
    history = printed("generalized_lagrangian", line_problem(), [5.0], 1)
    close(history["penalty"], [STEEP])
    close(history["x"], [[1]])


def kkt_residual(problem):
    def equations(z):
        x, u = z[:2], z[2:]
        gradient = jacobian(lambda x: problem.objective(x) + u @ problem.equality(x), x, create_graph=True)
        return torch.cat([gradient, problem.equality(x)])

    return equations


@pytest.mark.parametrize("method", ["newton_kkt", "homotopy"])
def test_newtons_iteration_4_and_the_homotopys_15(method):
    example = get("hs7")
    equations, z, t, expected = (
        kkt_residual(example.problem),
        vector(*example.start, 0),
        float(method != "homotopy"),
        [],
    )
    for _ in range(5):
        matrix = jacobian(equations, z)
        matrix[:2, :2] += (1 - t) * (torch.eye(2) - torch.autograd.functional.hessian(example.problem.objective, z[:2]))
        z, t = z - torch.linalg.solve(matrix, equations(z)), 1 - 0.5 * (t - 1) ** 2
        expected.append(z[:2])
    close(printed(method, example.problem, example.x0, 5)["x"], torch.stack(expected), 1e-8)


def test_the_quasi_newton_homotopy_from_its_start_to_the_solution():
    """Section 4, with the update in its last form, B + alpha beta' + beta alpha'."""
    problem = Problem(lambda x: (x - vector(2, 1)).square().sum(), lambda x: x.square().sum().view(1) - 1)
    equations, z, expected = kkt_residual(problem), vector(1, 0.2, 0), []
    B = jacobian(equations, z)
    B[:2, :2] = torch.eye(2)
    while equations(z).abs().max() > 1e-7:
        step = torch.linalg.solve(B, -equations(z).detach())
        (p, q), (d, c) = step.split(2), (equations(z + step) - equations(z)).detach().split(2)
        K, M, p_bar = B[:2, :2], B[2:, :2], p / (p @ p)
        y = d - (M + torch.outer(c - M @ p, p_bar)).T @ q
        theta = (p @ y - p @ K @ p) / 2
        change = torch.outer(torch.cat([y - K @ p - theta * p_bar, c - M @ p]), vector(*p_bar, 0))
        B, z = B + change + change.T, z + step
        expected.append(z[:2])
    result = solve(problem, [1, 0.2], method="homotopy_qn", as_printed=True)
    close(result.history["x"][: len(expected)], torch.stack(expected))
    assert result.success and len(expected) > 8
    close(result.x, vector(2, 1) / 5**0.5)


def test_the_quasi_newton_homotopy_solves_powells_problem():
    example = get("powell")
    result = solve(example.problem, example.x0, method="homotopy_qn", as_printed=True)
    assert result.success
    close(result.x, example.solution)


def test_rqp_searches_exactly_and_updates_without_damping():
    """With B = I the first step is steepest descent on the plane. BFGS with exact searches then ends in two steps."""
    weights = vector(0.02, 0.1, 0.05)
    problem = Problem(lambda x: weights @ x.square() / 2, equality=lambda x: x.sum() - 3)
    gradient = weights - weights.mean()
    alpha = gradient @ gradient / (weights @ gradient.square())
    history = printed("rqp", problem, [1.0, 1.0, 1.0], 2)
    close(history["x"], torch.stack([1 - alpha * gradient, 3 / weights / (1 / weights).sum()]))


def test_sqp_with_unit_steps_is_newtons_method():
    """The slides derive the quadratic program from Newton's equations."""
    problem = Problem(lambda x: x.exp().sum(), equality=lambda x: (1 - x[1] + x[0] ** 2 / 4 - x[0]).view(1))
    equations, z, expected = kkt_residual(problem), vector(1, -1, 0), []
    for _ in range(3):
        z = z - torch.linalg.solve(jacobian(equations, z), equations(z).detach())
        expected.append(z[:2])
    close(printed("sqp", problem, [1.0, -1.0], 3, line_search=False)["x"], torch.stack(expected))


def test_the_null_space_method_takes_full_newton_steps():
    """On x0 = x1 the objective is 2 sqrt(1 + x^2), and Newton's method maps x to -x^3."""
    problem = Problem(lambda x: (1 + x.square()).sqrt().sum(), equality=lambda x: x[0] - x[1])
    close(printed("null_space", problem, [1.1, 1.1], 2)["x"][:, 0], [-(1.1**3), 1.1**9])


def simplex(*target):
    return Problem(
        lambda x: STEEP * (x - vector(*target)).square().sum() / 2, lambda x: 2 * x[0] + x[1] + x[2] - 4, lower=0
    )


@pytest.mark.parametrize(
    ("method", "options", "nonbasic"),
    [
        ("reduced_gradient", {"direction": "plain"}, (-1.0, 0.5)),
        ("reduced_gradient", {}, (-1.5, 0.5)),
        ("grg", {}, (-1.5, 0.5)),
        ("convex_simplex", {}, (0.0, 0.5)),
    ],
)
def test_the_feasible_directions_and_their_exact_search(method, options, nonbasic):
    """At (1, 1.5, 0.5) with x0 basic, the reduced gradient is STEEP (1, -0.5)."""
    x, target = vector(1, 1.5, 0.5), vector(1, 0.5, 1)
    s = vector(-sum(nonbasic) / 2, *nonbasic)
    close(printed(method, simplex(*target), x, 1, **options)["x"][0], x + s * (s @ (target - x)) / (s @ s))


def test_the_printed_convex_simplex_method_cannot_lower_a_superbasic_variable():
    arguments = simplex(1.5, 0.5, 0.5), [1.0, 1.0, 1.0]
    assert solve(*arguments, method="convex_simplex", as_printed=True).status is Status.STALLED
    close(solve(*arguments, method="convex_simplex").x, [1.5, 0.5, 0.5])


@pytest.mark.parametrize(
    ("term", "minimiser"),
    [("log", lambda mu: mu), ("inverse", lambda mu: (2 * mu) ** (1 / 3)), ("entropy", lambda mu: (-1 / mu - 1).exp())],
)
def test_the_generic_interior_method(term, minimiser):
    """x(mu) minimises x / mu + B(x)."""
    history = printed("barrier", Problem(lambda x: x.sum(), lower=0), [1e-3], 4, term=term, theta=0.4, proximity=1e-6)
    mu = 0.6 ** torch.arange(4.0, dtype=torch.float64)
    close(history["mu"], mu, 1e-14)
    close(history["x"].flatten(), minimiser(mu), 1e-8)


def test_the_penalty_methods():
    weights = vector(10, 100, 1e3, 1e4)
    close(printed("quadratic_penalty", line_problem(), [5.0], 4)["x"].flatten(), 2 * weights / (STEEP + 2 * weights))
    close(printed("exact_penalty", line_problem(), [5.0], 3, growth=15.0)["x"].flatten(), [0.01, 0.15, 1])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("standard_alm", {"inner_reduction": 0.1}),
        ("safeguarded_alm", {"penalty_delay": 0.5}),
        ("homotopy", {"follow_path": True}),
        ("reduced_gradient", {"direction": "quasi_newton"}),
        ("exact_penalty", {"scaling": True}),
    ],
)
def test_what_the_paper_lacks_is_refused_beside_the_switch(method, options):
    with pytest.raises(ValueError, match="is not in the paper"):
        METHODS[method](as_printed=True, **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("barrier", {"inner": "bfgs", "proximity": 0.1}),
        ("barrier", {"theta": 0.5, "steps": "short"}),
        ("hestenes", {"exponent": 2}),
        ("homotopy", {"embedding": "exponential", "alpha": 0.1}),
        ("homotopy_qn", {"alpha": 0.1}),
        ("primal_dual_qn", {"simultaneous": True, "inner_tol": 0.1}),
        ("standard_alm", {"selection": "global", "inner_reduction": 0.1}),
    ],
)
def test_an_option_without_effect_is_named(method, options):
    with pytest.warns(UserWarning, match=f"{list(options)[-1]}=.* has no effect"):
        solve(line_problem(), [5.0], method=method, max_iterations=1, **options)


def test_a_selection_rule_refuses_several_variables_by_name():
    example = get("rosen_suzuki")
    with pytest.raises(OutsideClassError, match=r"selection='global'.*one variable"):
        solve(example.problem, example.x0, method="standard_alm", selection="global")
