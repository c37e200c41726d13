"""The Kanzow-Steck example, against iterates computed with 60 digits."""

import pytest

from tests.truth import close
from torchcon import Status, solve
from torchcon.problems import get

# k, rho, x, lambda, V
REFERENCE = {
    "standard_alm": [
        (1, 1, -0.53720747067079, 1.1550337066825, 1.1550337066825),
        (2, 1, 1.2473646882141, 0.21423570572494, 0.94079800095759),
        (3, 2, -0.37880822930849, 2.3229503905361, 1.0543573424056),
        (4, 4, 1.1491830371942, 0.2524063819357, 0.51763600215009),
        (9, 128, -0.050977045410458, 128.27127875047, 1.0001324719659),
        (10, 256, 1.1447310406637, 0.25437347712711, 0.50006603622401),
        (17, 32768, -0.0031894273376283, 32768.255444062, 1.0000000324443),
        (18, 65536, 1.1447142466799, 0.25438094095561, 0.50000001622194),
        (19, 131072, -0.0015947183338987, 131072.25491251, 1.0000000040556),
        (20, 262144, 1.1447142430692, 0.25438094256037, 0.50000000202778),
        (21, 524288, -0.0007973597486734, 524288.25464673, 1.0000000005069),
        (22, 1048576, 1.1447142426178, 0.25438094276097, 0.50000000025347),
        (33, 2147483648, -1.2458749097891e-5, 2147483648.2544, 1.0),
        (34, 4294967296, 1.1447142425533, 0.25438094278963, 0.5),
        (39, 137438953472, -1.5573436373271e-6, 137438953472.25, 1.0),
        (40, 274877906944, 1.1447142425533, 0.25438094278963, 0.5),
    ],
    "safeguarded_alm": [
        (17, 32768, -0.0031894273376283, 32768.255444062, 1.0000000324443),
        (18, 65536, 1.0484734472271, 0.30322420952587, 0.15258326379075),
        (19, 131072, -0.0015947180367678, 131072.30375578, 1.0000000040556),
        (20, 262144, 1.0125569082259, 0.32511713805123, 0.038145732432792),
        (21, 262144, -0.0011276365444421, 262144.32549302, 1.0000000014339),
        (22, 524288, 1.0063176230891, 0.3291611634021, 0.01907285850303),
        (33, 16777216, -0.00014095465416397, 16777216.333248, 1.0000000000028),
        (34, 33554432, 1.0000993278976, 0.33326712459969, 0.00029801329174266),
        (39, 134217728, -4.9834996332631e-5, 134217728.33333, 1.0000000000001),
        (40, 268435456, 1.0000124170662, 0.33332505544336, 3.7251661252024e-5),
    ],
}


def study(method, selection, **changes):
    options = {"rho0": 1.0, "gamma": 2.0, "tau": 0.1, "tol": 1e-4, "max_iterations": 40} | changes
    if method == "safeguarded_alm":
        options["multiplier_bound"] = 1e4
    example = get("kanzow_steck")
    return solve(example.problem, example.x0, method=method, selection=selection, **options)


@pytest.mark.parametrize("method", REFERENCE)
def test_alternating_iterates(method):
    history = study(method, "alternating", tol=1e-6).history
    for k, *expected in REFERENCE[method]:
        found = [history[name][k - 1].item() for name in ("penalty", "x", "multipliers", "V")]
        assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("gamma", [1.5, 3.0, 5.0])
def test_the_standard_limit_is_feasible_but_no_kkt_point(gamma):
    result = study("standard_alm", "alternating", gamma=gamma, max_iterations=28 if gamma < 2 else 14)
    assert result.status is Status.MAX_ITERATIONS and result.feasibility == 0
    close(result.history["x"][-1], [(1 + 1 / gamma) ** (1 / 3)], 1e-7)


def test_safeguarding_converges():
    result = study("safeguarded_alm", "alternating")
    assert result.success and result.iterations == 34


@pytest.mark.parametrize("method", REFERENCE)
def test_nearest_tends_to_the_infeasible_stationary_point(method):
    result = study(method, "nearest")
    assert result.status is Status.MAX_ITERATIONS and -1e-5 < result.x < 0


@pytest.mark.parametrize("method", REFERENCE)
def test_global_converges_with_a_bounded_penalty(method):
    result = study(method, "global", tol=1e-8)
    assert result.success and result.history["penalty"].max() == 8
    close(result.ineq_multipliers, [1 / 3])
