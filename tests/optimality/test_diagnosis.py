"""Textbook points, each of which separates one property from the next."""

import pytest

from tests.truth import close
from torchcon import Problem, diagnose, solve
from torchcon.problems import get


def under(inequality=None, equality=None):
    return Problem(lambda x: x[0], equality, inequality)


# The problem at the origin, then LICQ, MFCQ, EMFCQ and CPLD.
POINTS = {
    "regular": (under(lambda x: [-x[0], -x[1]]), (True, True, True, True)),
    "tangent discs, one inside": (under(lambda x: [x @ x - 2 * x[0], x @ x - 4 * x[0]]), (False, True, True, True)),
    "an equality as two inequalities": (
        under(lambda x: [x[1] - x[0] ** 2, x[0] ** 2 - x[1]]),
        (False, False, False, True),
    ),
    "a repeated equality": (under(None, lambda x: [x[0].sin(), 1e-9 * x[0].sin()]), (False, False, False, True)),
    "a cusp": (under(lambda x: [x[1] - x[0] ** 3, -x[1]]), (False, False, False, False)),
    "a squared equality": (under(None, lambda x: x[0] ** 2), (False, False, False, False)),
    "infeasible with a vanishing gradient": (under(lambda x: 1 - x[0] ** 3), (True, True, False, True)),
}


@pytest.mark.parametrize("name", POINTS)
def test_qualifications(name):
    problem, expected = POINTS[name]
    report = diagnose(problem, [0, 0])
    assert (report.licq, report.mfcq, report.emfcq, report.cpld) == expected


def test_names_multipliers_and_the_printed_report(capsys):
    problem = Problem(
        lambda x: x["a"].sum() + x["b"],
        inequality=lambda x: {"floor": 1 - x["a"], "again": 2 - 2 * x["a"][1], "far": x["b"] - 9},
        lower={"b": 0},
    )
    report = diagnose(problem, {"a": [1, 1], "b": 0})
    assert report.active == ["inequality['floor'][0]", "inequality['floor'][1]", "inequality['again']", "lower x['b']"]
    assert report.dependent == [["inequality['floor'][1]", "inequality['again']"]]
    close(report.ineq_multipliers["floor"][1] + 2 * report.ineq_multipliers["again"], 1)
    close(report.lower_multipliers["b"], 1)
    printed = capsys.readouterr().out
    assert report.is_kkt and "sampled" in printed and "'again'" in printed


@pytest.mark.parametrize(
    ("problem", "verdict", "strict"),
    [
        (Problem(lambda x: x[0] ** 2 - x[1] ** 2, lambda x: x[1]), "strict minimum", True),
        (Problem(lambda x: x[1], None, lambda x: -(x[0] ** 2) - x[1]), "no minimum", True),
        (Problem(lambda x: x[0] ** 2 + x[1] ** 4), "inconclusive", True),
        (Problem(lambda x: x @ x + 3 * x.prod(), lower=0), "strict minimum", False),
        (Problem(lambda x: x @ x - 3 * x.prod(), lower=0), "no minimum", False),
        (Problem(lambda x: x[0], upper=[0, 1]), "no KKT point", False),
    ],
)
def test_second_order_verdicts_at_the_origin(problem, verdict, strict):
    report = diagnose(problem, [0, 0])
    assert (report.second_order, report.strict_complementarity) == (verdict, strict)


def test_the_standard_methods_limit_has_licq_and_is_no_kkt_point():
    example = get("kanzow_steck")
    options = {"rho0": 1.0, "gamma": 2.0, "tau": 0.1, "selection": "alternating", "max_iterations": 20}
    report = diagnose(example.problem, solve(example.problem, example.x0, method="standard_alm", **options).x)
    assert report.feasibility == 0 and report.licq and not report.is_kkt and report.stationarity == 1


@pytest.mark.parametrize("scale", [1, 1e-4, 1e-8])
def test_tiny_functions_do_not_pass_everywhere(scale):
    bowl = Problem(lambda x: scale * (x[0] - 5) ** 2)
    line = Problem(lambda x: 0 * x[0], equality=lambda x: scale * (x - 5))
    for problem in (bowl, line):
        assert [diagnose(problem, [x], verbose=False).is_kkt for x in (0.0, 5.0)] == [False, True]
    assert diagnose(line, [0.0], verbose=False).violated == ["equality[0]"]
    ceiling = Problem(lambda x: -x[0], inequality=lambda x: scale * (x - 5))
    assert [len(diagnose(ceiling, [x], verbose=False).active) for x in (0.0, 5.0)] == [0, 1]
