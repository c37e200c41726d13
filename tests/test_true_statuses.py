"""Inputs on which small residuals, large values or rounding suggest a status that is not true."""

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.truth import close, randoms
from torchcon import Problem, Status, prepare, scipy_method, solve
from torchcon.batch.decompositions import eigh
from torchcon.solver import call

both_paths = pytest.mark.parametrize("codegen", ["auto", False])
SINGLE = torch.float32


def vector(*entries, dtype=torch.float64):
    return torch.tensor(entries, dtype=dtype)


def well(x):
    return -(-(x - 5).square().sum()).exp()


def ball(x):
    return x[-3:].square().sum() - 3


LEAST_VALUES = {
    "a plateau": (Problem(well), vector(0, 0, dtype=SINGLE), -1),
    "a plateau that underflows": (Problem(well, lower=-20, upper=20), vector(-3, -3, dtype=SINGLE), -1),
    "a flat saddle": (Problem(lambda x: -x.prod(), inequality=ball), vector(0, 0, 0), -1),
    "a flat saddle in a box": (Problem(lambda x: x.prod(), lower=-1, upper=1), vector(0, 0, 0, 0), -1),
    "a partly flat saddle": (Problem(lambda x: (x[0] - 1) ** 2 - x[1:].prod(), inequality=ball), torch.zeros(4), -1),
    "an inflection": (Problem(lambda x: x.pow(3).sum(), lower=-1), vector(1), -1),
    "a large value": (
        Problem(lambda x: -x.prod(), inequality=lambda x: x.sum() - 2000, lower=0),
        torch.ones(20, dtype=torch.float64),
        -1e40,
    ),
    "a start in a narrow well on a bound": (
        Problem(lambda x: (1e-3 * (x - 3) ** 2 - (-(((x - 1) / 1e-3) ** 2)).exp()).sum(), lower=1),
        vector(1),
        -0.996,
    ),
}


@both_paths
@pytest.mark.parametrize("name", LEAST_VALUES)
def test_auto_goes_on_to_the_minimum(name, codegen):
    problem, x0, least = LEAST_VALUES[name]
    result = solve(problem, x0, codegen=codegen)
    assert result.success
    close(result.objective / least, 1, 1e-4 if x0.dtype == SINGLE else 1e-7)


def test_a_prepared_solver_does_not_end_above_its_start():
    problem, x0, least = LEAST_VALUES["a start in a narrow well on a bound"]
    prepared = prepare(problem, vector(2))
    close([prepared(start).objective for start in (vector(2), x0)], [0, least], 1e-7)


def test_a_rewriting_does_not_succeed_above_the_start():
    problem = Problem(lambda x: (1e-3 * (x - 3).abs() - (-(((x - 1) / 1e-3) ** 2)).exp()).sum(), lower=1)
    for x0 in ([1.0], [1.0, 3.0]):
        assert solve(problem, x0).objective <= problem.objective(vector(*x0)) + 1e-7


def test_a_flat_saddle_is_left_without_matrices():
    problem, x0, least = LEAST_VALUES["a flat saddle"]
    close(solve(problem, x0, structure="matrix_free").objective, least, 1e-7)


@pytest.mark.parametrize("method", ["auto", "safeguarded_alm"])
def test_an_infimum_at_infinity_is_no_success(method):
    result = solve(Problem(lambda x: (-x).exp().sum()), [0.0], method=method)
    assert result.status == Status.STALLED and "plateau" in result.message and result.objective < 1e-8


@both_paths
def test_a_gradient_that_fades(codegen):
    problem = Problem(lambda x: -x[0].log() - 3 * x[1].log(), lambda x: x.sum() - 1e5, lower=1e-3)
    result = solve(problem, torch.ones(2), codegen=codegen)
    assert result.success
    close(result.x / 25_000, [1, 3], 1e-3)


@both_paths
@pytest.mark.parametrize("x0", [vector(0, 0), vector(1, 1), vector(1, 1, dtype=SINGLE)])
@pytest.mark.parametrize("factor", [1, 1e-9])
def test_one_weight_does_not_hide_the_rest(x0, factor, codegen):
    problem = Problem(lambda x: factor * (1e9 * x[1] - x[0]), lower=0)
    assert solve(problem, x0, codegen=codegen).status == Status.UNBOUNDED


@pytest.mark.parametrize("method", ["auto", "interior_point"])
def test_a_large_fixed_variable_does_not_hide_the_others(method):
    problem = Problem(lambda x: x[0].sin() + (x[1] - 0.5) ** 2, lower=[4e8, 0], upper=[4e8, 1])
    result = solve(problem, [4e8, 1.0], method=method)
    assert result.success
    close(result.x[1], 0.5, 1e-5)


def test_an_objective_that_overflows_is_unbounded():
    result = solve(Problem(lambda x: -x.exp().sum()), [0.0])
    assert result.status == Status.UNBOUNDED and result.objective.isfinite()


def test_unboundedness_of_a_rewriting_is_checked_as_written():
    weights, starts = torch.ones(16, dtype=torch.float64), torch.full((16, 1), 0.3, dtype=torch.float64)
    weights[1] = -1
    result = solve(Problem(lambda x, w: w * x.abs().sum(), lower=-1, upper=1), starts, params=weights, batched=True)
    assert result.success.all()
    close(result.objective, weights.clamp_max(0), 1e-7)


@pytest.mark.parametrize("method", ["auto", "sqp", "safeguarded_alm"])
def test_a_slow_slope_is_not_infeasibility(method):
    problem = Problem(lambda x: x[1] ** 2, lambda x: (1e-9 * x[0]) ** 2 + x[1] - 5, lower=0, upper=[1e12, 1])
    result = solve(problem, [1.0, 1.0], method=method)
    assert result.success
    close(result.x[0] / 1e9, 5**0.5, 1e-4)
    assert solve(problem, [1.0, 1.0], method=method, scaling=False).status != Status.INFEASIBLE


def test_a_large_offset_does_not_hide_a_contradiction():
    problem = Problem(None, inequality=lambda t: torch.stack([t[0] - t[1] + 1, t[1] - t[0] + 1]))
    assert solve(problem, [1.7e9, 1.7e9]).status == Status.INFEASIBLE


@both_paths
@pytest.mark.parametrize("method", ["auto", "sqp", "safeguarded_alm"])
@pytest.mark.parametrize(("dtype", "size"), [(SINGLE, 1), (torch.float64, 1e4)])
def test_a_fit_that_is_right_to_rounding_is_a_prompt_success(dtype, size, method, codegen):
    t = torch.linspace(0, 10, 50, dtype=torch.float64)
    y = 400 * (-0.3 * t).exp() + 2 * (7 * t).sin()
    truth = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t.numpy(), y.numpy(), [300, 0.2])[0]
    t, y = t.to(dtype), (size * y).to(dtype)
    problem = Problem(lambda p: (p[0] * (-p[1] * t).exp() - y).square().sum())
    result = solve(problem, vector(300 * size, 0.2, dtype=dtype), method=method, codegen=codegen)
    assert result.success and result.iterations <= 15
    close(result.x / vector(size, 1) / torch.tensor(truth), [1, 1], 1e-5)


def test_noise_in_a_black_box_ends_in_a_prompt_success():
    random = randoms(0)
    A, b = random(50, 4).float().numpy(), random(50).float().numpy()
    result = scipy.optimize.minimize(
        lambda w: np.mean((A @ w.astype(np.float32) - b) ** 2), np.zeros(4), method=scipy_method()
    )
    assert result.success and result.nfev < 1000
    close(result.x, np.linalg.lstsq(A, b)[0], 1e-4)


def test_a_narrow_valley_is_followed_to_its_end():
    """Three exponentials with exact data, as in Lanczos's example."""
    t, truth = torch.linspace(0, 1.15, 24, dtype=torch.float64), vector(0.0951, 1, 0.8607, 3, 1.5576, 5)

    def model(b):
        return b[::2] @ (-b[1::2, None] * t).exp()

    result = solve(Problem(lambda b: (model(b) - model(truth)).square().sum()), [0.5, 0.7, 3.6, 4.2, 4, 6.3])
    assert result.success
    close(result.x, truth, 1e-5)


def test_an_answer_is_kept_if_its_repetition_has_no_time(monkeypatch):
    def disagrees(model, *_):
        monkeypatch.setattr(type(model.meter), "expired", lambda _: True)
        return False

    monkeypatch.setattr(call, "agrees_with_functions", disagrees)
    result = solve(Problem(lambda x: (x - 3).square().sum()), [0.0, 1.0])
    assert result.status == Status.TIME_LIMIT
    close(result.x, [3, 3])


def test_a_matrix_that_defeats_lapack_spoils_only_its_row(monkeypatch):
    def fails_on_seven(matrices, real=torch.linalg.eigh):
        if (matrices == 7).any():
            raise torch.linalg.LinAlgError
        return real(matrices)

    monkeypatch.setattr(torch.linalg, "eigh", fails_on_seven)
    close(eigh(vector(1, 2, 7, 4, 5).view(5, 1, 1))[0].flatten(), [1, 2, 0, 4, 5])


def test_a_float32_batch_of_narrow_gaussians():
    t, random = torch.linspace(4e-7, 7e-7, 40), randoms(0)
    truth = (vector(1, 5.5e-7, 3e-8) * (1 + 0.03 * random(16, 3))).float()

    def line(p):
        return p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp()

    starts, data = vector(1, 5.5e-7, 4e-8, dtype=SINGLE).repeat(16, 1), torch.vmap(line)(truth)
    result = solve(Problem(lambda p, y: (line(p) - y).square().sum()), starts, params=data, batched=True)
    assert result.success.all()
    close(result.x / truth, torch.ones(16, 3), 1e-3)


@pytest.mark.parametrize("method", ["auto", "sqp", "safeguarded_alm"])
def test_the_default_dtype_does_not_leak_in(method):
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        result = solve(Problem(lambda x: x.sum(), lambda x: x @ x + 1), vector(1, 1, dtype=SINGLE), method=method)
    finally:
        torch.set_default_dtype(previous)
    assert result.status == Status.INFEASIBLE and result.x.dtype == SINGLE


@both_paths
def test_an_infinite_limit_never_binds(codegen):
    limits = vector((2, 1), (1, torch.inf), (torch.inf, torch.inf))
    captured = solve(
        Problem(lambda x: (x - 3).square().sum(), None, lambda x: x - limits[1]), [0.0, 0], codegen=codegen
    )
    close([*captured.x, *captured.ineq_multipliers], [1, 3, 4, 0], 1e-7)
    problem, starts = Problem(lambda x, _: (x - 3).square().sum(), None, lambda x, p: x - p), 0 * limits.clamp_max(1)
    prepared = prepare(problem, starts, params=limits.clamp_max(5), batched=True, codegen=codegen)
    for result in (
        solve(problem, starts, params=limits, batched=True, codegen=codegen),
        prepared(starts, params=limits),
    ):
        assert result.success.all()
        close(result.x, limits.clamp_max(3), 1e-7)


@pytest.mark.parametrize("dtype", [SINGLE, torch.float64])
def test_a_message_names_only_causes_that_can_apply(dtype):
    """A slope that ends at a cliff leaves no step that descends."""

    class Cliff(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            return x + 10 * (x < 1)

        @staticmethod
        def backward(context, cotangent):
            return cotangent

    result = solve(Problem(lambda x: Cliff.apply(x).square().sum()), vector(2, dtype=dtype), method="interior_point")
    assert result.status == Status.STALLED and "feasib" not in result.message
    assert ("float64" in result.message) == (dtype == SINGLE)


@pytest.mark.parametrize("method", ["auto", "interior_point", "sqp", "newton_kkt"])
@pytest.mark.parametrize("weight", [1e9, 1e12])
def test_a_heavy_term_that_a_constraint_holds_fixed_hides_no_slope(method, weight):
    problem = Problem(lambda x: (x[0] - 1) ** 2 + weight * (x[0] - x[1]), equality=lambda x: x[0] - x[1])
    result = solve(problem, vector(5, 5), method=method)
    assert result.success
    close(result.x, [1, 1], 1e-3)


@pytest.mark.parametrize("method", ["auto", "interior_point"])
def test_variables_with_a_large_offset_are_resolved(method):
    epoch, day, width = 1.7e9, 2460000.5, 1e-4
    schedule = Problem(lambda t: t[2], inequality=lambda t: [epoch - t[0], t[0] + 5 - t[1], t[1] + 7 - t[2]])
    close(solve(schedule, epoch + vector(10, 50, 90), method=method).x - epoch, [0, 5, 12], 1e-3)
    transit = Problem(lambda t: ((t[0] - day) / width - 0.3) ** 2, inequality=lambda t: day + width - t[0])
    close((solve(transit, vector(day), method=method).x - day) / width, [1], 1e-3)
