"""NumPy code inside a problem."""

import numpy as np
import pytest
import scipy.integrate
import torch

from tests.truth import close, vector
from torchcon import Problem, black_box, least_squares, solve


@pytest.mark.parametrize("batched", [False, True])
def test_hs71_with_one_constraint_in_numpy(batched):
    product, start = black_box(np.prod), vector(1, 5, 5, 1)
    problem = Problem(lambda x: x[0] * x[3] * x[:3].sum() + x[2], lambda x: x @ x - 40, lambda x: 25 - product(x), 1, 5)
    result = solve(problem, start.repeat(2, 1) if batched else start, batched=batched)
    assert torch.as_tensor(result.success).all()
    close(result.objective.max(), 17.0140173, 1e-7)


@pytest.mark.parametrize(
    ("function", "x", "slope"),
    [
        (lambda x: np.exp(x / 1e-9), 2e-9, np.e**2 * 1e9),
        (np.exp, 1e-13, 1),
        (np.exp, 0, 1),
        (np.sqrt, 1e-8, 5e3),
        (lambda x: np.where(x > 1, np.nan, x**2), 1, 2),
    ],
)
def test_the_steps_fit_the_argument(function, x, slope):
    x = vector(x).requires_grad_()
    close(torch.autograd.grad(black_box(function)(x), x)[0] / slope, [1], 1e-6)


def test_an_integrator_is_fitted():
    t = np.linspace(0, 3, 20)

    def simulated(rate, first):
        return scipy.integrate.solve_ivp(lambda _, y: -rate * y**2, (0, 3), [first], t_eval=t, rtol=1e-9, atol=1e-12).y[
            0
        ]

    box, data = black_box(simulated, precision=1e-9), torch.from_numpy(2 / (1 + 1.4 * t))
    fit = least_squares(lambda p: box(p["rate"], first=p["first"]) - data, {"rate": 0.2, "first": 1.0}, lower=0)
    assert fit.success
    close(torch.stack(list(fit.x.values())), [0.7, 2], 1e-6)


TIMES = np.linspace(0, 5, 30)


def peak(p, origin=0.0):
    return p[0] * np.exp(-(((TIMES + origin - p[1]) / p[2]) ** 2) / 2)


@pytest.mark.parametrize(
    ("origin", "decimals", "precision"),
    [(2e4, 15, None), (2.46e6, 15, None), (0, 15, 1e-3), (0, 15, 1e-6), (0, 3, None), (0, 6, None), (0, 6, 1e-6)],
)
def test_a_peak_far_from_zero_or_with_few_digits(origin, decimals, precision):
    box = black_box(precision=precision)(lambda p: peak(p, origin).round(decimals))
    data, shift = torch.from_numpy(peak([2, 2.5, 0.5])), vector(0, origin, 0)
    fit = least_squares(lambda p: box(p) - data, vector(1, 2.2, 0.7) + shift, max_iterations=60)
    assert fit.success or (decimals < 15 and "jump" not in fit.message)
    close(fit.x - shift, [2, 2.5, 0.5], max(10.0**-decimals, 1e-6))


def test_a_second_derivative_is_refused_and_so_is_a_result_of_another_kind():
    x = vector(1, 2).requires_grad_()
    (gradient,) = torch.autograd.grad(black_box(np.prod)(x), x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(gradient.sum(), x)
    with pytest.raises(TypeError, match="returned NoneType"):
        black_box(lambda x: None)(x)
