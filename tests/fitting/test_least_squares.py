"""Fits and their standard errors, against closed forms, SciPy and simulation."""

import io
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given

from tests.truth import close, randoms, seeds, vector
from torchcon import Status, black_box, least_squares
from torchcon.fitting import uncertainty

T = torch.linspace(0, 4, 25, dtype=torch.float64)


def decay(x, t=T):
    return x[0] * np.e ** (-x[1] * t) + x[2]


DATA = decay(vector(3, 1.2, 0.5)) + 0.05 * randoms(0)(25)
PEER = scipy.optimize.curve_fit(lambda t, *x: decay(x, t), T.numpy(), DATA.numpy(), [3, 1, 0.5], xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize("codegen", ["auto", False])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e6, 1e3)])
def test_a_fit_and_its_covariance_in_any_units(units, codegen):
    units = vector(*units)
    fit = least_squares(lambda x: decay(x / units) - DATA, units, codegen=codegen)
    assert fit.success and fit.degrees_of_freedom == 22 and fit.undetermined == []
    close(fit.x / units, PEER[0], 1e-7)
    close(1e4 * fit.covariance / torch.outer(units, units), 1e4 * PEER[1], 1e-5)
    close(fit.standard_errors / units, np.diag(PEER[1]) ** 0.5, 1e-6)
    close(fit.objective, fit.residuals @ fit.residuals)


@given(seeds)
def test_a_regression_within_its_active_constraints(seed):
    """It is the regression in the variables that the constraints leave."""
    random = randoms(seed)
    a, normal = random(30, 5), random(5)
    y = a @ vector(1, -5, 1, 1, 1) + 0.1 * random(30)
    lower, limit = vector(-99, 0, -99, -99, -99), lambda x: x.square().sum() - 1e6
    fit = least_squares(lambda x: a @ x - y, random(5), equality=lambda x: normal @ x, inequality=limit, lower=lower)
    held = [torch.eye(5, dtype=torch.float64)[1]] if fit.x[1] < 1e-6 else []
    z = torch.from_numpy(scipy.linalg.null_space(torch.stack([normal, *held])))
    close(fit.covariance, fit.objective / (30 - z.shape[1]) * z @ torch.inverse(z.T @ a.T @ a @ z) @ z.T, 1e-8)
    assert (fit.standard_errors[1] == 0) == bool(held)


def test_parameters_that_the_data_do_not_determine_are_named():
    start = {"a": 1.0, "b": 2.0, "rate": 1.0, "level": 0.0, "unused": 0.0}
    fit = least_squares(lambda p: decay([p["a"] * p["b"], p["rate"], p["level"]]) - DATA, start)
    assert fit.success and fit.undetermined == ["x['a']", "x['b']", "x['unused']"] and "x['b']" in fit.message
    close(fit.standard_errors["rate"], PEER[1][1, 1] ** 0.5, 1e-6)
    close(fit.standard_errors_of(lambda p: p["a"] * p["b"]), PEER[1][0, 0] ** 0.5, 1e-6)
    assert fit.standard_errors_of(lambda p: p["a"] + 1).isinf() and fit.covariance[0, 0].isinf()
    assert [line.split() for line in str(fit).splitlines() if "unused']  " in line] == [["x['unused']", "0", "inf"]]


def test_an_ill_conditioned_regression_keeps_its_digits():
    a = torch.vander(T + 10, 6)
    fit = least_squares(lambda x: a @ x - a @ torch.ones(6, dtype=torch.float64), np.ones(6), noise=2.0)
    close(fit.standard_errors / (2 * torch.linalg.inv(torch.linalg.qr(a)[1]).norm(dim=1)), 1 + 0 * fit.x, 1e-6)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_robust_loss_against_scipy(loss, codegen):
    data = DATA + 3 * (torch.arange(25) % 8 == 5)
    fit = least_squares(lambda x: decay(x) - data, [3, 1, 0.5], loss=loss, f_scale=0.1, codegen=codegen)
    peer = scipy.optimize.least_squares(
        lambda x: decay(x, T.numpy()) - data.numpy(), [3, 1, 0.5], loss=loss, f_scale=0.1, ftol=1e-15, xtol=1e-15
    )
    assert fit.success and "Gauss and Newton" in fit.notes
    close(fit.x, peer.x, 1e-6)
    close(fit.objective, 2 * peer.cost)


@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_errors_of_a_batch_are_the_scatter_of_its_fits(loss, dtype):
    t, random = torch.linspace(0, 4, 100, dtype=dtype), randoms(1)
    noise = 0.02 * random(1000, 100) * (1 + 9 * (random(1000, 100) > 1.5))
    start = torch.tensor([3, 1.2, 0.5], dtype=dtype)
    data, starts = decay(start, t) + noise.to(dtype), start.repeat(1000, 1)
    fit = least_squares(lambda x, y: decay(x, t) - y, starts, params=data, batched=True, loss=loss, f_scale=0.04)
    assert fit.success.all() and fit.covariance.shape == (1000, 3, 3) and fit.standard_errors.dtype == dtype
    close(fit.standard_errors.square().mean(0).sqrt() / fit.x.std(0), [1, 1, 1], 0.06)
    close(fit.row(7).covariance, fit.covariance[7].double())


def test_complex_residuals_in_a_dict_and_data_that_are_masked():
    z, seen = torch.complex(DATA, 2 * DATA), torch.arange(50) < 25
    fit = least_squares(
        lambda x: {"z": decay(x) * (1 + 2j) - z, "none": (x[0] * ~seen * seen)}, [1, 1, 1], observations=50
    )
    assert fit.residuals["z"].is_complex() and fit.degrees_of_freedom == 47
    close(fit.standard_errors, (np.diag(PEER[1]) * 22 / 47) ** 0.5, 1e-6)


@pytest.mark.parametrize("anchor", ["none", "bound", "equality", "mean"])
def test_a_sparse_fit_has_the_errors_of_a_dense_one(anchor, monkeypatch):
    """Points on a line are measured against each other, which leaves their origin open, though not the gain."""
    n, random = 450, randoms(3)
    i, j = torch.arange(3 * n) % n, (torch.arange(3 * n) + 1 + 4 * (torch.arange(3 * n) // n)) % n
    truth = random(n)
    seen = (truth[i] - truth[j]).sinh() + 0.01 * random(3 * n)
    lower = torch.full_like(truth, -torch.inf).index_fill(0, torch.tensor(0), truth[0])
    anchors = {
        "none": {},
        "bound": {"lower": {"at": lower}, "upper": {"at": lower.abs() * lower[0].sign() ** (torch.arange(n) == 0)}},
        "equality": {"equality": lambda x: [x["at"][0] + x["at"][9] ** 3, 2 * (x["at"][0] + x["at"][9] ** 3)]},
        "mean": {"equality": lambda x: x["at"].mean()},
    }

    def fitted():
        start = {"at": truth, "gain": vector(1.0)}
        return least_squares(lambda x: x["gain"] * (x["at"][i] - x["at"][j]).sinh() - seen, start, **anchors[anchor])

    sparse = fitted()
    monkeypatch.setattr(uncertainty, "_DENSE_VARIABLES", 1000)
    dense = fitted()
    assert sparse.success and sparse.degrees_of_freedom == dense.degrees_of_freedom == 2 * n
    assert len(sparse.undetermined) == n * (anchor == "none") and type(sparse._spread.inverse) is not type(
        dense._spread.inverse
    )
    for read in (
        lambda fit: torch.cat(list(fit.standard_errors.values())),
        lambda fit: fit.standard_errors_of(lambda x: x["at"][:3] - x["at"][7]),
        lambda fit: 100 * fit.covariance,
    ):
        close(100 * read(sparse), 100 * read(dense), 1e-4)


def test_gradients_flow_to_the_data():
    a, y = randoms(0)(10, 2), randoms(1)(10).requires_grad_()
    fit = least_squares(lambda x, y: a @ x - y, [0, 0], params=y)
    close(torch.autograd.grad(fit.x[0], y, retain_graph=True)[0], torch.linalg.pinv(a)[0])
    close(torch.autograd.grad(fit.residuals[0], y)[0], (a @ torch.linalg.pinv(a) - torch.eye(10))[0])
    close(
        torch.func.jacrev(lambda y: least_squares(lambda x, y: a @ x - y, [0, 0], params=y).x)(y), torch.linalg.pinv(a)
    )


def test_a_module_is_fitted_and_the_fit_is_saved():
    line = torch.nn.Linear(1, 1).double()
    fit = least_squares(lambda net: net(T[:, None])[:, 0] - DATA, line)
    close(
        fit.standard_errors_of(lambda net: {"at zero": net(T[:1])}, module=line)["at zero"], fit.standard_errors["bias"]
    )
    torch.save(fit, file := io.BytesIO())
    for loaded in (torch.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit))):
        close(loaded.covariance, np.polyfit(T.numpy(), DATA.numpy(), 1, cov=True)[1])


def test_a_blank_at_the_origin_counts_and_a_cut_graph_has_no_errors():
    fit = least_squares(lambda x: x * T[:4] - vector(0, 0.2, 0.3, 0.6), [1])
    close(fit.standard_errors, [(fit.objective / 3 / T[:4].square().sum()) ** 0.5])
    with pytest.raises(ValueError, match="graph is cut"):
        fit.standard_errors_of(lambda x: x * x.item())


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_is_the_square_of_tiny_residuals(loss):
    fit = least_squares(lambda x: decay(x) - 1e-9 * DATA, [1e-9, 1, 0], loss=loss)
    close(fit.x / vector(1e-9, 1, 1e-9), PEER[0])


def test_a_fit_that_has_not_converged_has_no_errors():
    fit = least_squares(lambda x: decay(x) - DATA, [1, 1, 1], max_iterations=1)
    assert fit.status == Status.MAX_ITERATIONS and fit.standard_errors.isnan().all()


@pytest.mark.parametrize(
    ("residual", "options", "message"),
    [
        (lambda x: x, {"loss": "hubber"}, "Did you mean 'huber'"),
        (lambda x: x, {"f_scale": 0}, "f_scale must be"),
        (lambda x: x, {"bounds": (0, 1)}, "Give lower and upper"),
        (lambda x: x[:0], {}, "no entries"),
        (lambda x: None, {}, "residual must return tensors"),
        (lambda x: x, {"params": DATA}, "must take x and params"),
        (lambda x: np.exp(x.detach().numpy()), {}, "black_box"),
        (lambda x: torch.from_numpy(np.exp(x.detach().numpy())) - 2, {}, "black_box"),
    ],
)
def test_a_mistake_is_named(residual, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(residual, [1.0, 2.0], **options)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e6, 1e3)])
def test_a_black_box_in_a_fit(units):
    calls, units = [], np.array(units, float)
    box = black_box(lambda x, t: calls.append(None) or decay(x / units, t))
    fit = least_squares(lambda x: box(x, T) - DATA, units)
    assert fit.success and "Gauss and Newton" in fit.notes and len(calls) < 400
    close(fit.x / torch.from_numpy(units), PEER[0], 1e-7)
    close(fit.standard_errors / torch.from_numpy(units), np.diag(PEER[1]) ** 0.5, 1e-6)


def test_a_success_does_not_stand_once_a_later_round_has_gone_lower():
    """From this start the height must fall by dozens of orders of magnitude, and then rise again."""
    t = torch.linspace(180, 275, 20, dtype=torch.float64)
    data = 2.6 - 5e-7 * (0.055 * t).exp()
    for limit in (40, 80, 3000):
        fit = least_squares(lambda x: x[0] - x[1] * (x[2] * t).exp() - data, [1, 6e-14, 0.32], max_iterations=limit)
        assert not fit.success or fit.objective <= fit.history["objective"].min() + 1e-8
