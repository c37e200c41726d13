"""The unit of a variable or a function, and a constant in the objective, change neither the status nor x."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings

from tests.truth import close, planted, randoms, seeds
from torchcon import Problem, Status, diagnose, multistart, prepare, scipy_method, solve
from torchcon.problems import LIBRARY

MAIN_METHODS = ["auto", "interior_point", "sqp", "safeguarded_alm"]
UNIQUE_MINIMA = ["kanzow_steck", "rosen_suzuki", "hs10", "hs21", "hs28", "hs35", "hs48", "hs65", "hs71", "hs76"]


def vector(*entries, dtype=torch.float64):
    return torch.tensor(entries, dtype=dtype)


def in_random_units(problem, x0, seed, decades=9):
    """The same problem, and the unit of each of its variables."""
    generator = np.random.default_rng(seed)

    def draw(*shape):
        return torch.tensor(10 ** generator.uniform(-decades, decades, shape))

    def rescaled(function):
        if function is None:
            return None
        factors = draw(*function(x0).shape)
        return lambda x: factors * function(x / units)

    units, factor, constant = draw(len(x0)), draw(), generator.normal() * 10 ** generator.uniform(-3, 4)
    bounds = (None if each is None else torch.as_tensor(each) * units for each in (problem.lower, problem.upper))
    constraints = rescaled(problem.equality), rescaled(problem.inequality)
    return Problem(lambda x: factor * (problem.objective(x / units) + constant), *constraints, *bounds), units


@pytest.mark.parametrize("method", MAIN_METHODS)
@settings(max_examples=10)
@given(seeds)
def test_planted_kkt_points_in_random_units(method, seed):
    truth = planted(seed)
    problem, units = in_random_units(truth.problem, truth.x0, seed)
    result = solve(problem, truth.x0 * units, method=method)
    assert result.success
    close(result.x / units, truth.x, 1e-5)
    assert diagnose(problem, result.x, verbose=False).is_kkt
    assert not diagnose(problem, truth.x0 * units, verbose=False).is_kkt


@pytest.mark.parametrize("name", UNIQUE_MINIMA)
@settings(max_examples=5)
@given(seeds)
def test_library_problems_in_random_units(name, seed):
    example = LIBRARY[name]
    problem, units = in_random_units(example.problem, example.x0, seed)
    result = solve(problem, example.x0 * units)
    assert result.success
    close(result.x / units, solve(example.problem, example.x0).x, 1e-5)
    close(example.problem.objective(result.x / units), example.objective, 1e-6)


@settings(max_examples=10)
@given(seeds)
def test_claims_of_infeasibility_and_unboundedness_in_random_units(seed):
    apart = Problem(lambda x: x.sum(), inequality=lambda x: torch.stack([x @ x - 1, 3 - x.sum()]))
    open_ended = Problem(lambda x: x[1] - x[0], inequality=lambda x: 1 - x.prod().view(1), lower=0.0)
    for written, status in ((apart, Status.INFEASIBLE), (open_ended, Status.UNBOUNDED)):
        problem, units = in_random_units(written, vector(2, 2), seed)
        assert solve(problem, 2 * units).status == status


def small(x):
    return (x / 4.7e-9 - 1).square().sum()


def decay(rate, amplitude, end):
    times = torch.linspace(0, end, 20, dtype=torch.float64)
    return lambda a, k: (a * (-k * times).exp() - amplitude * (-rate * times).exp()).square().sum()


def solubility(product):
    return Problem(None, lambda c: torch.stack([c[0] * c[1] - product, c[0] - c[1]]), lower=0)


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


UNUSUAL_SIZES = {
    "beside a bound": (Problem(small, lower=0), [1e-9], [4.7e-9]),
    "beside an inequality": (Problem(small, inequality=lambda x: -x), [1e-9], [4.7e-9]),
    "from zero": (Problem(small, lower=0), [0.0], [4.7e-9]),
    "the start is the solution": (Problem(lambda k: decay(1e-5, 1, 2e5)(1, k), lower=0), [1e-5], [1e-5]),
    "a plateau within a push": (Problem(lambda k: decay(1e-5, 1, 2e5)(1, k), lower=0), [0.0], [1e-5]),
    "a tiny amplitude": (Problem(lambda p: decay(0.7, 3e-9, 5)(*p)), [2e-9, 1], [3e-9, 0.7]),
    "tiny terms": (solubility(1.8e-10), [1.0, 1], [1.8e-10**0.5] * 2),
    "tinier terms": (solubility(1e-14), [1.0, 1], [1e-7] * 2),
    "a start that stands for zero": (Problem(lambda x: (x - vector(1, 2)).square().sum()), [1e-12, 1e-8], [1, 2]),
    "a heavy weight": (Problem(lambda x: rosenbrock(x) + 1e12 * x[2], lower=[-9, -9, 1]), [-1.2, 1, 2], [1, 1, 1]),
}


@pytest.mark.parametrize("method", MAIN_METHODS)
@pytest.mark.parametrize("name", UNUSUAL_SIZES)
def test_variables_of_unusual_size(name, method):
    problem, x0, solution = UNUSUAL_SIZES[name]
    result = solve(problem, x0, method=method)
    assert result.success
    close(result.x / vector(*solution), [1] * len(solution), 1e-4)


@pytest.mark.parametrize("options", [{}, {"codegen": False}, {"structure": "sparse"}, {"structure": "matrix_free"}])
def test_every_path_reports_in_the_users_units(options):
    """The least of |x / u - (2, 3, -1)|^2 with x0 / u0 + x1 / u1 = 3 and x >= 0 is at u (1, 2, 0)."""
    units, seen = vector(1e-8, 1e6, 1e-3), []
    problem = Problem(
        lambda x: (x / units - vector(2, 3, -1)).square().sum(), lambda x: (x / units)[:2].sum() - 3, lower=0
    )
    for callback in (None, lambda progress: seen.append(progress.x)):
        result = solve(problem, 0.7 * units, callback=callback, **options)
        assert result.success
        close(result.x / units, [1, 2, 0], 1e-6)
        close(result.last_x / units, [1, 2, 0], 1e-6)
        close(result.history["x"][-1] / units, [1, 2, 0], 1e-6)
        close(result.eq_multipliers, 2, 1e-5)
        close(result.lower_multipliers * units, [0, 0, 2], 1e-5)
    close(torch.stack(seen) / units, result.history["x"] / units, 1e-12)


@pytest.mark.parametrize("codegen", ["auto", False])
def test_the_history_of_a_quadratic_program_is_in_the_users_units(codegen):
    """So many constraints go to a predictor-corrector method."""
    A, target = randoms(0)(200, 20), 3 * randoms(1)(20)

    def history(unit):
        problem = Problem(lambda x: (x / unit - target).square().sum(), inequality=lambda x: A @ x / unit - 1)
        result = solve(problem, torch.full_like(target, unit), codegen=codegen)
        assert result.success and "predictor-corrector" in result.notes
        return result.history["x"][:3] / unit, result.history["stationarity"][:3] * unit

    for ours, theirs in zip(history(1e-7), history(1.0), strict=True):
        close(ours, theirs, 1e-6)


def test_the_reported_stationarity_is_that_of_the_users_gradient():
    problem = Problem(lambda x: (x / 1e-6 - 1).pow(4).sum())
    for codegen in ("auto", False):
        result = solve(problem, [3e-6], method="interior_point", max_iterations=2, codegen=codegen)
        slope = 4e6 * (result.x / 1e-6 - 1) ** 3
        close(result.stationarity / slope, [1])
        close(result.history["stationarity"][-1] / slope, [1])


@given(seeds)
def test_sized_variables_keep_their_bounds_to_the_last_bit(seed):
    lower, seen = 1e-7 * (1 + randoms(seed)(6).abs()), []
    upper = torch.cat([lower[:1], 3 * lower[1:]])

    def objective(x):
        seen.append(bool(((lower <= x) & (x <= upper)).all()))
        return (x / lower) @ vector(1, 1, 1, 1, -1, -1)

    result = solve(Problem(objective, lower=lower, upper=upper), 1.7 * lower, method="sqp", codegen=False)
    assert result.success and all(seen)
    assert result.x.equal(torch.cat([lower[:4], upper[4:]]))


@pytest.mark.parametrize("codegen", ["auto", False])
def test_gradients_are_in_the_users_units(codegen):
    units = vector(1e-9, 1e7)
    target, upper = (vector(*each).requires_grad_() for each in ((2e-9, 5e7), (1.0, 3e7)))
    problem = Problem(lambda x, p: ((x - p) / units).square().sum(), upper=upper)
    result = solve(problem, units, params=target, codegen=codegen)
    result.x.sum().backward()
    close(target.grad, [1, 0], 1e-7)
    close(upper.grad, [0, 1], 1e-7)
    assert result.x.equal(solve(problem, units, params=target.detach(), codegen=codegen).x)


@pytest.mark.parametrize("rows", [9, 200])
def test_each_row_of_a_batch_has_its_own_sizes(rows):
    rates = torch.ones(rows, dtype=torch.float64)
    rates[3], rates[7] = 1e-8, 1e8
    times = torch.linspace(0, 2, 20, dtype=torch.float64)
    problem = Problem(lambda k, rate: ((-k * times / rate).exp() - (-times).exp()).square().sum(), lower=0)
    result = solve(problem, torch.zeros(rows, dtype=torch.float64), params=rates, batched=True)
    assert result.success.all()
    close(result.x / rates, [1] * rows, 1e-6)


def test_diffusion_fits_are_the_same_in_any_unit_of_length_and_in_float32():
    weighting, random = vector(0, 10, 20, 40, 80, 110, 140, 170, 200, 300, 400, 500, 600, 700, 800, 900), randoms(0)

    def signal(p, b):
        return p[0] * (p[1] * (-b * p[2]).exp() + (1 - p[1]) * (-b * p[3]).exp())

    seen = signal(vector(900, 0.2, 0.04, 1.2e-3), weighting) + 20 * random(40, 16)

    def fitted(area, dtype):
        units = vector(1, 1, area, area)
        lower, upper, start = (
            (vector(*each) * units).to(dtype)
            for each in ((0, 0, 5e-3, 1e-4), (5000, 0.6, 0.2, 4e-3), (1000, 0.15, 0.03, 1e-3))
        )
        b = (weighting / area).to(dtype)
        problem = Problem(lambda p, y: (signal(p, b) - y).square().sum(), lower=lower, upper=upper)
        result = solve(problem, start.repeat(40, 1), params=seen.to(dtype), batched=True)
        assert result.success.all() and "repeated" not in result.notes
        return result.x / units

    millimetres = fitted(1, torch.float64)
    close(fitted(1e-6, torch.float64) / millimetres, torch.ones(40, 4), 1e-7)
    close(fitted(1e-6, torch.float32) / millimetres, torch.ones(40, 4), 1e-3)


def test_kinks_in_other_units():
    units = vector(1e-9, 1e6)
    lasso = Problem(lambda x: (x / units - vector(0.3, 2)).square().sum() + (x / units).abs().sum())
    concave = Problem(lambda x: ((x / units).square() - (x / units).abs()).sum())
    for problem, x0, solution in ((lasso, 0 * units, [0, 1.5]), (concave, 0.1 * units, [0.5, 0.5])):
        result = solve(problem, x0)
        assert result.success
        close(result.x / units, solution, 1e-6)


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e-7), (torch.float64, 1e-10), (torch.float64, 1)])
def test_a_median_in_small_units(dtype, size):
    data = (size * (5 + randoms(0)(21))).to(dtype)
    problem = Problem(lambda x: (x - data).abs().sum())
    result = solve(problem, torch.zeros(1, dtype=dtype))
    assert result.success and diagnose(problem, result.x, verbose=False).is_kkt
    close(result.x / data.median(), [1], 1e-5)


@pytest.mark.parametrize("method", MAIN_METHODS)
def test_a_saturation_curve_from_a_start_of_ones(method):
    substrate = torch.linspace(1e-6, 1e-4, 15, dtype=torch.float64)
    rate = 3e-8 * substrate / (2e-5 + substrate)
    problem = Problem(lambda p: (p[0] * substrate / (p[1] + substrate) - rate).square().sum(), lower=0)
    result = solve(problem, [1.0, 1.0], method=method)
    assert result.success
    close(result.x / vector(3e-8, 2e-5), [1, 1], 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_narrow_resonance_at_a_high_frequency(dtype):
    frequency, truth = torch.linspace(2.39e9, 2.41e9, 41, dtype=dtype), vector(1e-6, 2.401e9, 2e6, dtype=dtype)

    def line(p):
        return p[0] / (1 + ((frequency - p[1]) / p[2]) ** 2)

    problem = Problem(lambda p: (line(p) - line(truth)).square().sum(), lower=[0, 2e9, 1e3])
    result = solve(problem, vector(5e-7, 2.4e9, 3e6, dtype=dtype))
    assert result.success
    close(result.x / truth, [1, 1, 1], 1e-3)


def test_diagnose_accepts_a_constraint_that_a_weak_pull_has_left_some_way_off():
    problem = Problem(lambda x: 1000 * x[1] - 5 * x[0], inequality=lambda x: x[0] - 1e6 * x[1], lower=0, upper=[300, 1])
    report = diagnose(problem, [300, 3e-4 + 2e-9], verbose=False)
    assert report.is_kkt
    close(report.ineq_multipliers, 1e-3)


def test_a_prepared_solver_in_other_units():
    problem = Problem(lambda x, p: (x / p - 1).square().sum() + (x / p).pow(4).sum() / 4, lower=0)
    prepared = prepare(problem, vector(1e-9), params=vector(2e-9))
    (root,) = [each.real for each in np.roots([1, 0, 2, -2]) if abs(each.imag) < 1e-9]
    for size in (2e-9, 5e-9, 3.0):
        result = prepared(vector(size), params=vector(size))
        assert result.success
        close(result.x / size, [root], 1e-6)


def test_differences_follow_the_sizes():
    for x0 in (1e-7, 0.0):
        result = scipy.optimize.minimize(lambda c: (np.exp(-1e7 * c[0]) - 0.5) ** 2, [x0], method=scipy_method())
        assert result.success
        close(result.x / (np.log(2) / 1e7), [1], 1e-5)


def test_multistart_draws_and_tells_apart_by_the_sizes():
    found = multistart(Problem(lambda x: ((x / 1e-8).square() - 1).square().sum()), [1e-8], starts=16)
    close(sorted(float(each.x) / 1e-8 for each in found.distinct), [-1, 1], 1e-6)


def test_a_wave_in_small_units_is_not_taken_for_a_cut_graph():
    result = solve(Problem(lambda x: (1e9 * x).sin().sum() + 1e9 * x.sum() / 2), [4e-9], codegen=False)
    close(1e9 * result.x, [4 * np.pi / 3], 1e-6)


def test_the_check_has_sizes_although_the_method_has_none():
    result = solve(Problem(small, lower=0), [1e-9], method="interior_point", scaling=False)
    assert not result.success or abs(result.x / 4.7e-9 - 1) < 1e-5
    assert not diagnose(Problem(small, lower=0), [6.3e-9], verbose=False).is_kkt
    assert diagnose(Problem(small, lower=0), [4.7e-9], verbose=False).is_kkt
    assert diagnose(Problem(lambda x: x @ x), [1e-10], verbose=False).is_kkt


def test_x_scale_is_structured_like_a_bound():
    problem = Problem(lambda x: decay(1e-5, 1, 2e5)(1, x["k"]) + (x["other"] - 2).square().sum(), lower={"k": 0})
    x0, x_scale = {"k": 2e-5, "other": [0.0, 0.0]}, {"k": 1e-5}
    prepared = prepare(problem, x0, x_scale=x_scale)
    for result in (solve(problem, x0, x_scale=x_scale), prepared(x0), pickle.loads(pickle.dumps(prepared))(x0)):
        close(result.x["k"] / 1e-5, 1, 1e-6)
        close(result.x["other"], [2, 2])
    options = {"x_scale": [1e-7]}
    found = scipy.optimize.minimize(lambda c: (1e7 * c[0] - 3) ** 2, [1.0], method=scipy_method(), options=options)
    close(1e7 * found.x, [3], 1e-6)


@pytest.mark.parametrize(
    ("x_scale", "message"),
    [(0, "positive"), ([1, -1], r"x\[1\] is -1"), ([1, 2, 3], "does not broadcast"), (float("nan"), "NaN")],
)
def test_a_bad_x_scale_is_refused(x_scale, message):
    with pytest.raises(ValueError, match=message):
        solve(Problem(lambda x: x @ x), [1.0, 2.0], x_scale=x_scale)
