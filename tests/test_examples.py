"""The examples and reproductions of ``experiments/``, at small sizes."""

import math
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

from tests.truth import close, vector

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


def names(script):
    return runpy.run_path(str(EXPERIMENTS / script))


def test_the_control_costs_are_learnt():
    example = names("learn_control_costs.py")
    weights, losses = example["learn"](size=4, steps=5, epochs=50)
    assert losses[-1] < losses[0] / 100
    close(weights[-1], example["TRUE_WEIGHTS"], 0.15)


def test_only_the_constrained_network_is_monotone():
    example = names("monotone_network.py")
    fits = [example["fit"](monotone, width=3) for monotone in (False, True)]
    free, monotone = (net(example["GRID"]).diff(dim=0).min() for net, _ in fits)
    assert free < -1e-2 and monotone >= -1e-8 and fits[1][1].success


def test_the_lasso_path_has_the_slopes_of_its_differences():
    path, weights = names("lasso_path.py")["path"], vector(0.5, 2, 5)
    (result, slopes), ahead = path(weights), path(weights + 1e-3)[0]
    assert result.success.all() and (result.x[-1].abs() < 1e-8).sum() >= 4
    close(slopes, (ahead.x - result.x) / 1e-3, 1e-4)


def test_the_large_benchmark_judges_from_x_and_goes_on_where_it_stopped(tmp_path):
    """HS21, shifted by 1 in x[1], in the layout of the Maros-Mészáros files. Its minimum is -99.96."""
    data = {
        "P": scipy.sparse.diags([0.02, 2.0]).tocsc(),
        "q": [0.0, -2.0],
        "r": -99.0,
        "l": [9, 2, -50],
        "u": [1e20, 50, 50],
    }
    scipy.io.savemat(tmp_path / "HS21.mat", data | {"A": scipy.sparse.csc_matrix([[10.0, -1], [1, 0], [0, 1]])})
    command = [sys.executable, EXPERIMENTS / "large.py", "auto", "--problems", "HS21", "--maros-meszaros", tmp_path]
    first = subprocess.run([*command, "--output", tmp_path], capture_output=True, text=True, check=True).stdout
    command.insert(3, "auto:max_iterations=0")
    second = subprocess.run([*command, "--output", tmp_path], capture_output=True, text=True, check=True).stdout
    assert first.startswith("1/1 auto HS21: solved") and second.startswith("1/1 auto:max_iterations=0 HS21: UNSOLVED")
    assert "`auto`: none" in (tmp_path / "table.md").read_text() and (tmp_path / "profiles.png").exists()


def test_the_car_reaches_its_destination_and_hits_nothing():
    example = names("receding_horizon.py")
    path, results = example["drive"]()
    assert all(result.success for result in results)
    assert (path[:, None, :2] - example["OBSTACLES"]).norm(dim=2).min() > example["RADIUS"]
    assert (path[-1, :2] - example["DESTINATION"]).norm() < 1


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("nakayama_orimo.py", "| rqp "),
        ("martensson.py singular figure", "no minimum for any c"),
        ("homotopy_regions.py --size 4", "following the path"),
        ("truss_continuation.py --steps 3", "| continuation | 3 "),
        ("compare_methods.py null_space", "6 of 6"),
        ("counterexample_reference.py", "standard_alm,40,274877906944.0,1.1447142425533,0.25438094278963,0.5"),
    ],
)
def test_the_studies_run(command, expected, tmp_path, monkeypatch, capsys):
    script, *arguments = command.split()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(EXPERIMENTS / script), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_a_regression_in_the_format_of_nist_is_read_and_fitted(tmp_path):
    """The mean of 1, 2 and 6 is 3, with a standard error of sqrt(7 / 3)."""
    lines = ["log[y] = 2*b1 -", "  b1 + 0*x  +  e", f"b1 = 1 2 3 {(7 / 3) ** 0.5}", "Data:  y  x"]
    (tmp_path / "Mean.dat").write_text("\r\n".join(lines + [f"{math.exp(y)} 0" for y in (1, 2, 6)]))
    script = runpy.run_path(str(EXPERIMENTS / "nist.py"))
    regression = script["read"](tmp_path / "Mean.dat")
    assert min(min(each) for each in script["fitted"](regression, regression.starts[0]).values()) > 7


def test_the_two_augmented_lagrangian_methods_part_where_the_bound_first_cuts():
    study = names("safeguarding.py")
    cells = study["column"](-1, selection="alternating", max_iterations=36)
    outcome, iteration = cells[study["BOUNDS"].index(1e4)]
    assert list(study["OUTCOMES"])[outcome] == "only the safeguarded method converges" and iteration == "18"
    assert cells[-1][1] == "same"


def test_the_output_feedback_has_the_cost_of_its_lyapunov_equation():
    example = names("output_feedback.py")
    result = example["design"]()
    system, control = example["closed_loop"](result.x["K"]), result.x["K"] @ example["C"]
    cost = scipy.linalg.solve_continuous_lyapunov(system.T, -example["EYE"] - control.T @ control).trace()
    assert result.success and scipy.linalg.eigvals(system).real.max() < 0
    close(result.objective, cost)
