"""Every method on every library problem in its class: single and batched, in float64 and float32."""

import pytest
import torch
from hypothesis import given, settings

from tests.truth import close, kkt_error, planted, randoms, seeds
from torchcon import METHODS, OutsideClassError, Status, solve
from torchcon.problems import LIBRARY

POLE = "The least-squares multiplier has a pole where the constraints' gradients are dependent: "
SINGULAR = "Squared slacks let the areas turn negative, and the stiffness matrix is singular on the way back."
SLACK_METHODS = ["hestenes", "multiplier_newton", "multiplier_linearized"]
KNOWN_FAILURES = {
    **{(method, "truss"): SINGULAR for method in SLACK_METHODS},
    (
        "homotopy_qn",
        "truss",
    ): "In about one run in three, rank-two updates learn 46 slacks' curvature too slowly.",
    ("generalized_lagrangian", "kanzow_steck"): POLE + "at 0, between the start and the solution.",
    ("multiplier_linearized", "kanzow_steck"): POLE + "at 0, between the start and the solution.",
    ("generalized_lagrangian", "hs18"): POLE + "on x1 = x2 with both slacks closed, where H falls without limit.",
}
"""The solves that do not reach a minimum, each with its reason. They must still end with a true status."""

STIFF = "With multipliers in the thousands, the penalty needed is so large that float32 cannot resolve the subproblem."
KNOWN_FLOAT32_FAILURES = {
    ("quadratic_penalty", "truss"): STIFF,
    ("generalized_lagrangian", "truss"): "c passes 4e4, and H's valley is then too narrow to follow in float32.",
}
BY_CHANCE = {("homotopy_qn", "truss")}
"""These fail from some starts and not from others, which differ only in their last digits."""


def assert_fails_truthfully(method, example, starts, tol):
    """With the default limits, so that a failure that has been cured must leave the list."""
    result = solve(example.problem, starts, method=method, tol=tol, batched=True)
    assert not result.success.all(), "This is no failure any more."
    for row, status in enumerate(result.status.tolist()):
        if status == Status.CONVERGED:
            check(example, result, tol, row)
        else:
            assert status in (Status.STALLED, Status.MAX_ITERATIONS)


def check(example, result, tol, row=...):
    """A method may end far out on an unbounded set of minima.

    There the rounding of x exceeds ``tol``, and a permitted violation moves the objective by a large multiplier.
    """
    x = result.x[row].detach().double().clone().requires_grad_()
    spacing = 10 * torch.finfo(result.x.dtype).eps * x.detach().abs()
    assert kkt_error(example.problem, result, row) <= 10 * tol + spacing.sum()
    blur = torch.autograd.grad(example.problem.objective(x), x)[0].abs() @ spacing
    blur += result.eq_multipliers[row].abs().sum() * result.feasibility[row]
    minima = [example.objective, *example.local_objectives]
    assert min((abs(result.objective[row] - f) - blur) / max(1, abs(f)) for f in minima) <= 30 * tol


LINEAR_EQUALITIES = ["martensson_1", "martensson_2", "martensson_quadratic", "hs28", "hs48", "hs50"]
LINEAR = [*LINEAR_EQUALITIES, "martensson_3", "hs21", "hs24", "hs35", "hs36", "hs41", "hs53", "hs76"]
CLASSES = {"null_space": LINEAR_EQUALITIES, "reduced_gradient": LINEAR, "convex_simplex": LINEAR}


@pytest.mark.parametrize("name", LIBRARY)
@pytest.mark.parametrize("method", METHODS)
def test_library(method, name):
    """A single solve in float64, and a batch of the start and the solution's neighbour in float32."""
    example = LIBRARY[name]
    if name not in CLASSES.get(method, LIBRARY):
        with pytest.raises(OutsideClassError):
            solve(example.problem, example.x0, method=method)
        return
    if (method, name) in KNOWN_FAILURES:
        nudges = randoms(0)(24 if (method, name) in BY_CHANCE else 1, len(example.x0))
        assert_fails_truthfully(method, example, example.x0 * (1 + 1e-9 * nudges), 1e-6)
        return
    single = solve(example.problem, example.x0, method=method, tol=1e-6)
    assert single.success, single
    check(example, single, 1e-6)

    starts = torch.stack([single.x + 0.01, single.x * 0.98]).float()
    if (method, name) in KNOWN_FLOAT32_FAILURES:
        assert_fails_truthfully(method, example, starts, 1e-3)
        return
    batch = solve(example.problem, starts, method=method, tol=1e-3, batched=True)
    assert batch.success.all(), batch
    for row in range(2):
        check(example, batch, 1e-3, row)


def planted_in_class(method, seed):
    if method == "null_space":
        return planted(seed, equalities=2, inequalities=0, bounds=False, curved=False)
    return planted(seed, curved=method not in CLASSES)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=4)
@given(seeds)
def test_planted_kkt_points_at_the_default_tolerance(method, seed):
    truth = planted_in_class(method, seed)
    result = solve(truth.problem, truth.x0, method=method)
    assert result.success and kkt_error(truth.problem, result) <= 1e-7, result
    close(result.x, truth.x)


@pytest.mark.parametrize("method", METHODS)
def test_planted_kkt_points_in_a_batch_with_a_nan_row(method):
    """This also runs with another default device, which exposes any tensor made without the input's."""
    truth = planted_in_class(method, 3)
    base = truth.problem
    problem = type(base)(
        lambda x, p: p * base.objective(x),
        *(function and (lambda x, p, f=function: f(x)) for function in (base.equality, base.inequality)),
        base.lower,
        base.upper,
    )
    starts = torch.stack([truth.x0, truth.x0, 2 * truth.x - truth.x0])
    weights = torch.tensor([1.0, torch.nan, 2.0], dtype=torch.float64)
    with torch.device("meta"):
        batch = solve(problem, starts, params=weights, method=method, tol=1e-6, batched=True)
    assert batch.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    close(batch.x[[0, 2]], truth.x.expand(2, -1), 1e-4)
    close(batch.eq_multipliers[2], 2 * truth.eq, 1e-4)
    close(batch.ineq_multipliers[2], 2 * truth.ineq, 1e-4)
    close(solve(problem, starts[2], params=weights[2], method=method, tol=1e-6).x, batch.x[2])


@pytest.mark.parametrize("method", ["newton_kkt", "homotopy"])
def test_squared_slacks_do_not_hang_on_the_last_bits_of_the_start(method):
    truss = LIBRARY["truss"]
    near = torch.tensor(truss.solution, dtype=torch.float64)
    starts = torch.stack([near + 0.01, near * 0.98]).repeat(12, 1) * (1 + 3e-7 * randoms(0)(24, 10))
    assert solve(truss.problem, starts.float(), method=method, tol=1e-3, batched=True).success.all()
