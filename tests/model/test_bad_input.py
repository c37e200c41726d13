"""Mistakes in the call are refused before any iteration, by name."""

import numpy as np
import pytest
import torch

from tests.truth import vector
from torchcon import Problem, SafeguardedALM, solve


def square(x, params=None):
    return x.square().sum()


X = vector(1, 2)
PLAIN = Problem(square)
DROPOUT = torch.nn.Dropout(0.5)

CASES = {
    r"crossed.*x\[1\]": lambda: (Problem(square, lower=[0, 3], upper=2), X, {}),
    "lower contains NaN": lambda: (Problem(square, lower=float("nan")), X, {}),
    "upper has shape": lambda: (Problem(square, upper=[1, 2, 3]), X, {}),
    "keys.*x0 lacks": lambda: (Problem(lambda x: x["a"], lower={"b": 0}), {"a": 1.0}, {}),
    "x0 contains NaN": lambda: (PLAIN, vector(1, torch.nan), {}),
    "give the module itself": lambda: (PLAIN, torch.nn.Linear(1, 1).parameters(), {}),
    "objective function must take x alone": lambda: (Problem(lambda x, p: x @ p), X, {}),
    "equality function must take x and params": lambda: (Problem(square, lambda x: x[0]), X, {"params": X}),
    "^unsupported operand": lambda: (Problem(lambda x: x + None), X, {}),
    "x0 is empty": lambda: (PLAIN, [], {}),
    "half precision": lambda: (PLAIN, X.half(), {}),
    "x0 is complex": lambda: (PLAIN, X * 1j, {}),
    "x0 must be a tensor": lambda: (PLAIN, "start", {}),
    r"x0\['b'\] has dtype": lambda: (PLAIN, {"a": X, "b": X.float()}, {}),
    "params has dtype": lambda: (PLAIN, X, {"params": X.float()}),
    "params has batch size 3": lambda: (PLAIN, X, {"params": vector(1, 2, 3), "batched": True}),
    "objective must return a scalar": lambda: (Problem(lambda x: x), X, {}),
    "inequality returned a comparison": lambda: (Problem(square, None, lambda x: x.sum() <= 1), X, {}),
    "equality must return.*None": lambda: (Problem(square, lambda x: None), X, {}),
    "equality must be a function": lambda: (Problem(square, [square]), X, {}),
    "must keep one structure": lambda: (Problem(square, None, lambda x: x[x > 1] - 5), X, {}),
    "gradient of objective": lambda: (Problem(lambda x: square(x) + x[0].item()), X, {}),
    r"gradient of equality\[0\]": lambda: (Problem(square, lambda x: torch.tensor([x[0] + x[1]])), X, {}),
    "gradient of inequality": lambda: (Problem(square, None, lambda x: x[0] * x[1].detach()), X.float(), {}),
    "fails when x is differentiated": lambda: (Problem(lambda x: torch.as_tensor(np.sum(x.numpy()))), X, {}),
    "objective.*is random": lambda: (
        Problem(lambda x: DROPOUT(x.repeat(50) * torch.arange(100)).sum()),
        X,
        {},
    ),
    "Did you mean 'standard_alm'": lambda: (PLAIN, X, {"method": "standart_alm"}),
    "Did you mean 'gamma'": lambda: (PLAIN, X, {"method": "standard_alm", "gama": 2}),
    "rho0 must be": lambda: (PLAIN, X, {"method": "standard_alm", "rho0": 0}),
    "gamma must be": lambda: (PLAIN, X, {"method": "standard_alm", "gamma": 1}),
    "tau must be between": lambda: (PLAIN, X, {"method": "standard_alm", "tau": 1}),
    "tol must be": lambda: (PLAIN, X, {"tol": 0}),
    "max_iterations must be an integer": lambda: (PLAIN, X, {"max_iterations": 2.5}),
    "cannot change a solver instance": lambda: (PLAIN, X, {"method": SafeguardedALM(), "tol": 1e-3}),
    "warm_start do not fit": lambda: (Problem(square, lambda x: x), X, {"warm_start": solve(PLAIN, X)}),
    "GB of memory.*lbfgs": lambda: (PLAIN, torch.ones(10**6), {"method": "standard_alm", "inner": "newton"}),
}


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("message", CASES)
def test_refusal(message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem, x0, options = CASES[message]()
        solve(problem, x0, callback=lambda progress: pytest.fail("it iterated"), **options)


def test_the_users_own_exception_arrives_unchanged():
    error = KeyError("mine")

    def objective(x):
        raise error

    with pytest.raises(KeyError) as caught:
        solve(Problem(objective), X)
    assert caught.value is error
