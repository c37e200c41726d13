"""The Kanzow-Steck example, against iterates computed with 60 digits."""

import runpy
from pathlib import Path

import pytest

from tests.truth import close
from torchcon import Status, solve
from torchcon.problems import get

iterates = runpy.run_path(str(Path(__file__).parents[2] / "experiments/counterexample_reference.py"))["iterates"]
BOUNDS = {"standard_alm": "inf", "safeguarded_alm": "1e4"}


def study(method, selection, **changes):
    options = {"rho0": 1.0, "gamma": 2.0, "tau": 0.1, "tol": 1e-4, "max_iterations": 40} | changes
    if method == "safeguarded_alm":
        options["multiplier_bound"] = 1e4
    example = get("kanzow_steck")
    return solve(example.problem, example.x0, method=method, selection=selection, **options)


@pytest.mark.parametrize("as_printed", [False, True])
@pytest.mark.parametrize("method", BOUNDS)
def test_alternating_iterates(method, as_printed):
    """As printed, nothing corrects the even multipliers, u + rho g, for the digits that they lose as rho grows."""
    history = study(method, "alternating", tol=1e-6, as_printed=as_printed).history
    for k, rho, x, multiplier, V in iterates(BOUNDS[method]):
        found = [history[name][k - 1].item() for name in ("penalty", "x", "V", "multipliers")]
        assert found[:3] == pytest.approx([float(rho), float(x), float(V)], rel=1e-9)
        assert found[3] == pytest.approx(float(multiplier), rel=1e-9, abs=as_printed * 1e-14 * float(rho))


@pytest.mark.parametrize("gamma", [1.5, 3.0, 5.0])
def test_the_standard_limit_is_feasible_but_no_kkt_point(gamma):
    result = study("standard_alm", "alternating", gamma=gamma, max_iterations=28 if gamma < 2 else 14)
    assert result.status is Status.MAX_ITERATIONS and result.feasibility == 0
    close(result.history["x"][-1], [(1 + 1 / gamma) ** (1 / 3)], 1e-7)


def test_safeguarding_converges():
    result = study("safeguarded_alm", "alternating")
    assert result.success and result.iterations == 34


@pytest.mark.parametrize("method", BOUNDS)
def test_nearest_tends_to_the_infeasible_stationary_point(method):
    result = study(method, "nearest")
    assert result.status is Status.MAX_ITERATIONS and -1e-5 < result.x < 0


@pytest.mark.parametrize("method", BOUNDS)
def test_global_converges_with_a_bounded_penalty(method):
    result = study(method, "global", tol=1e-8)
    assert result.success and result.history["penalty"].max() == 8
    close(result.ineq_multipliers, [1 / 3])
