"""Seeded problems with kinks, against linear programs, closed forms, and smooth forms that are written by hand."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

from tests.truth import close, randoms
from torchcon import Problem, solve

ROWS, COLUMNS = 24, 6
SHARES = torch.full((COLUMNS,), 1 / COLUMNS, dtype=torch.float64)


def linear_program(cost, left, right, equality=None, bounds=(None, None)):
    found = scipy.optimize.linprog(cost, left, right, *(equality or (None, None)), bounds)
    assert found.success
    return found.fun


def smooth_program(objective, inequality, x0, bounds=None):
    def with_gradient(x):
        x = torch.tensor(x, requires_grad=True)
        value = objective(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    constraint = {
        "type": "ineq",
        "fun": lambda x: -inequality(torch.tensor(x)).numpy(),
        "jac": lambda x: -torch.autograd.functional.jacobian(inequality, torch.tensor(x)).numpy(),
    }
    options = {"ftol": 1e-13, "maxiter": 500}
    return scipy.optimize.minimize(
        with_gradient, x0, jac=True, bounds=bounds, constraints=constraint, options=options
    ).fun


def least_deviations(A, b):
    eye = np.eye(ROWS)
    return linear_program(np.r_[np.zeros(COLUMNS), np.ones(ROWS)], np.block([[A, -eye], [-A, -eye]]), np.r_[b, -b])


def minimax(A, b):
    one = np.ones((ROWS, 1))
    return linear_program(np.r_[np.zeros(COLUMNS), 1], np.block([[A, -one], [-A, -one]]), np.r_[b, -b])


def turnover(A, b):
    """In the amounts that are bought and sold."""
    gains, one = A.mean(0), np.ones(COLUMNS)
    limits = [(0, None)] * COLUMNS + [(0, 1 / COLUMNS)] * COLUMNS
    return (
        linear_program(np.r_[-gains, gains], [np.r_[one, one]], [0.5], ([np.r_[one, -one]], [0]), limits) - gains.mean()
    )


def value_at_risk(A, b):
    """The form of Rockafellar and Uryasev, for the worst quarter."""
    cost, left = np.r_[np.zeros(COLUMNS), 1, np.full(ROWS, 4 / ROWS)], np.c_[-A, -np.ones(ROWS), -np.eye(ROWS)]
    limits = [(0, None)] * COLUMNS + [(None, None)] + [(0, None)] * ROWS
    return linear_program(cost, left, np.zeros(ROWS), ([np.r_[np.ones(COLUMNS), np.zeros(1 + ROWS)]], [1]), limits)


def total_variation(A, b):
    """By its dual, which is least squares within a box."""
    differences = np.diff(np.eye(ROWS), axis=0)
    fit = scipy.optimize.lsq_linear(differences.T, b, (-0.7, 0.7), "bvls", tol=1e-14)
    return b @ b / 2 - fit.cost


def group_lasso(A, b):
    """By proximal gradient steps."""
    x, rate = np.zeros(COLUMNS), 1 / np.linalg.norm(A, 2) ** 2
    for _ in range(2000):
        groups = (x - rate * A.T @ (A @ x - b)).reshape(3, 2)
        x = (groups * np.maximum(1 - 6 * rate / np.linalg.norm(groups, axis=1, keepdims=True), 0)).ravel()
    return np.square(A @ x - b).sum() / 2 + 6 * np.linalg.norm(x.reshape(3, 2), axis=1).sum()


def cone_projection(A, b):
    """Each pair of entries and the next one make a cone. The nearest point is inside, at the tip, or on the side."""
    size, height = np.linalg.norm(b.reshape(-1, 3)[:, :2], axis=1), b[2::3]
    return np.where(size <= height, 0, np.where(size <= -height, size**2 + height**2, (size - height) ** 2 / 2)).sum()


def hinge(A, b):
    margins = torch.tensor(A * np.sign(b)[:, None])
    return smooth_program(
        lambda x: x[:COLUMNS].square().sum() + x[COLUMNS:].sum(),
        lambda x: 1 - margins @ x[:COLUMNS] - x[COLUMNS:],
        np.r_[np.zeros(COLUMNS), np.full(ROWS, 2.0)],
        [(None, None)] * COLUMNS + [(0, None)] * ROWS,
    )


def huber(A, b):
    return scipy.optimize.least_squares(
        lambda x: A @ x - b,
        np.zeros(COLUMNS),
        lambda x: A,
        loss="huber",
        f_scale=0.05,
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
    ).cost


def semidefinite(A, b):
    return np.square(np.linalg.eigvalsh(A[:4, :4] + A[:4, :4].T).clip(max=0)).sum()


def fit(x, p):
    return p["A"] @ x - p["b"]


def budget(x, p):
    return x.sum() - 1


def cones(x, p):
    return x.view(-1, 3)[:, :2].norm(dim=1) - x[2::3]


FAMILIES = {
    least_deviations: (Problem(lambda x, p: fit(x, p).abs().sum()), 0 * SHARES),
    minimax: (Problem(lambda x, p: fit(x, p).abs().max()), 0 * SHARES),
    turnover: (
        Problem(lambda x, p: -(p["A"] @ x).mean(), budget, lambda x, p: (x - 1 / COLUMNS).norm(1) - 0.5, 0),
        SHARES,
    ),
    value_at_risk: (Problem(lambda x, p: (-p["A"] @ x).topk(ROWS // 4).values.mean(), budget, lower=0), SHARES),
    total_variation: (
        Problem(lambda x, p: (x - p["b"]).square().sum() / 2 + 0.7 * x.diff().abs().sum()),
        torch.zeros(ROWS),
    ),
    group_lasso: (
        Problem(lambda x, p: fit(x, p).square().sum() / 2 + 6 * x.view(3, 2).square().sum(1).sqrt().sum()),
        0 * SHARES,
    ),
    cone_projection: (Problem(lambda x, p: (x - p["b"]).square().sum(), inequality=cones), torch.ones(ROWS)),
    hinge: (Problem(lambda x, p: x @ x + (1 - p["b"].sign() * (p["A"] @ x)).clamp(min=0).sum()), 0 * SHARES),
    huber: (Problem(lambda x, p: F.huber_loss(p["A"] @ x, p["b"], "sum", 0.05)), 30 * SHARES),
    semidefinite: (
        Problem(
            lambda x, p: (x - p["A"][:4, :4] - p["A"][:4, :4].T).square().sum(),
            inequality=lambda x, p: -torch.linalg.eigvalsh((x + x.T) / 2).min(),
        ),
        torch.eye(4),
    ),
}


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
@pytest.mark.parametrize("truth", FAMILIES, ids=lambda truth: truth.__name__)
def test_single_and_batched(truth, dtype, tol):
    (problem, x0), random = FAMILIES[truth], randoms(7)
    A, b = random(5, ROWS, COLUMNS), random(5, ROWS)
    expected = [truth(*each) for each in zip(A.numpy(), b.numpy(), strict=True)]
    x0, params = x0.to(dtype), {"A": A.to(dtype), "b": b.to(dtype)}
    batch = solve(problem, x0.expand(5, *x0.shape), params=params, batched=True)
    single = solve(problem, x0, params={name: each[2] for name, each in params.items()})
    assert batch.success.all() and single.success
    close(batch.objective, expected, tol)
    close(single.objective, expected[2], tol)
    assert (
        single.x.shape == x0.shape
        and single.x.dtype == single.objective.dtype == single.history["objective"].dtype == dtype
    )
    assert batch.history["objective"].shape[1] == batch.iterations.max()


@pytest.mark.parametrize("truth", [minimax, group_lasso])
def test_on_tensors_alone(truth):
    (problem, x0), A, b = FAMILIES[truth], randoms(8)(ROWS, COLUMNS), randoms(9)(ROWS)
    result = solve(problem, x0, params={"A": A, "b": b}, codegen=False)
    assert result.success and "compiled" not in result.notes
    close(result.objective, truth(A.numpy(), b.numpy()), 1e-7)


def least_nearby(layers, x, reach=1e-3):
    """A ReLU network's least value close to x: a linear program for each pattern of the units that are about zero."""
    (W1, b1), (W2, b2), (w3, b3) = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in layers]
    units = np.r_[W1 @ x + b1, W2 @ np.maximum(W1 @ x + b1, 0) + b2]
    open_units, values = np.flatnonzero(np.abs(units) < 1e-4), []
    for choice in itertools.product([False, True], repeat=len(open_units)):
        is_on = units > 0
        is_on[open_units] = choice
        first, second = np.split(is_on, 2)
        slopes, levels = np.r_[W1, (W2 * first) @ W1], np.r_[b1, (W2 * first) @ b1 + b2]
        signs, outer = 1 - 2 * is_on, np.r_[0 * first, w3[0] * second]
        limits = np.c_[x - reach, x + reach].clip(-2, 2)
        found = scipy.optimize.linprog(outer @ slopes, signs[:, None] * slopes, -signs * levels, bounds=limits)
        values += [found.fun + outer @ levels + b3[0]] if found.success else []
    return min(values)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 1e-5)])
@pytest.mark.parametrize("seed", range(2))
def test_best_input_of_a_relu_network(seed, dtype, tol):
    torch.manual_seed(seed)
    layers = [torch.nn.Linear(*shape).to(dtype).requires_grad_(False) for shape in ((4, 16), (16, 16), (16, 1))]
    problem = Problem(lambda x: layers[2](layers[1](layers[0](x).relu()).relu())[0], lower=-2, upper=2)
    starts = randoms(seed)(4, 4).to(dtype)
    batch, single = solve(problem, starts, batched=True), solve(problem, starts[0])
    assert batch.success.all() and single.success
    for x, value in [*zip(batch.x, batch.objective, strict=True), (single.x, single.objective)]:
        close(value, least_nearby(layers, x.double().numpy()), tol)
