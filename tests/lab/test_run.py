import csv
import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import pytest
from hydra.utils import get_class
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcon
from tests.truth import close
from torchcon.lab.arguments import CONF
from torchcon.problems import LIBRARY

CUSTOM = """
import torch, torchcon

def make(size=2):
    return torchcon.Problem(lambda x: (x - 2).square().sum(), upper=1), torch.zeros(size)

def undefined():
    return torchcon.Problem(lambda x: x.log().sum()), [-1.0]

def with_a_list():
    return torchcon.Problem(lambda x, p: (x - p).square().sum()), torch.zeros(2), {"params": [1.0, 2.0]}

def family():
    problem = torchcon.Problem(lambda x, p: (x - p).square().sum(), lambda x, p: x.sum())
    return problem, torch.zeros(3, 2), {"params": torch.arange(6.0).view(3, 2), "batched": True}
"""


def only(pattern):
    (path,) = Path("outputs").rglob(pattern)
    return path


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def result():
    return json.loads(only("result.json").read_text(), parse_constant=pytest.fail)


def events():
    return EventAccumulator(str(only("events.*"))).Reload()


def test_the_main_job_as_a_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = [sys.executable, "-m", "torchcon.run", "method=safeguarded_alm"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "tensorboard --logdir outputs/rosen_suzuki-safeguarded_alm" in process.stdout
    saved = result()
    assert (saved["problem"], saved["method"], saved["status"]) == (
        "rosen_suzuki",
        "safeguarded_alm",
        "CONVERGED",
    )
    close(saved["x"], [0, 1, 2, -1])
    close(saved["ineq_multipliers"], [1, 0, 2])
    history = table(only("history.csv"))
    assert len(history) == saved["iterations"] and float(history[-1]["x_2"]) == saved["x"][2]
    charts = events()
    for tag, last in {
        "dual/multiplier_2": 2,
        "dual/value": -44,
        "constraints/V": 0,
        "primal/objective": -44,
    }.items():
        close(charts.Scalars(tag)[-1].value, last, 1e-5)
    close([each.value for each in charts.Scalars("penalty/penalty")], [float(row["penalty"]) for row in history])


def test_the_configs_are_the_methods_and_the_library():
    assert {path.stem for path in (CONF / "problem").iterdir()} >= LIBRARY.keys()
    assert {path.stem for path in (CONF / "method").iterdir()} == torchcon.METHODS.keys()
    for name, method in torchcon.METHODS.items():
        config = dict(OmegaConf.load(CONF / "method" / f"{name}.yaml"))
        assert get_class(config.pop("_target_")) is method
        assert config == {field.name: field.default for field in dataclasses.fields(method)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("method=safegarded_alm", "Did you mean 'safeguarded_alm'"),
        ("problem=hs999", "rosen_suzuki"),
        ("method=standard_alm method.gama=2", "Did you mean 'gamma'"),
        ("method=standard_alm method.gamma=1", "gamma must be"),
        ("method=standard_alm selection=random", "alternating, nearest, global"),
        ("dtype=float16", "float64, float32"),
        ("method.tol=1e-3,1e-4", "add -m"),
        ("problem=custom", "problem._target_=my_file.make"),
        ("problem=custom problem._target_=absent.make", "No module named 'absent'"),
        ("x0=[1,2]", "4 entries"),
    ],
)
def test_a_mistake_gets_a_short_message(run, capsys, arguments, message):
    assert run(*arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error


def test_a_users_own_problem(run):
    Path("own_problem.py").write_text(CUSTOM)
    assert run("problem=custom", "problem._target_=own_problem.make", "problem.size=3") == 0
    close(result()["x"], [1, 1, 1])


def test_a_failed_solve_still_writes_strict_files(run):
    Path("own_problem.py").write_text(CUSTOM)
    assert run("problem=custom", "problem._target_=own_problem.undefined") == 1
    saved = result()
    assert (saved["status"], saved["objective"], saved["x"]) == ("NON_FINITE", None, [-1])
    assert table(only("history.csv")) == []


def test_a_batched_run_logs_aggregates(run):
    Path("own_problem.py").write_text(CUSTOM)
    assert run("problem=custom", "problem._target_=own_problem.family") == 0
    close(result()["x"], [[-0.5, 0.5]] * 3)
    close(events().Scalars("primal/objective")[-1].value, 12.5)
    assert table(only("history.csv"))[0]["running"] == "3"


def test_random_starts_share_parameters_that_are_a_list(run):
    Path("own_problem.py").write_text(CUSTOM)
    assert run("problem=custom", "problem._target_=own_problem.with_a_list", "batch=2") == 0
    close(result()["x"], [[1, 2]] * 2)


def test_a_sweep_outlives_a_bad_job(run):
    assert run("-m", "method=standard_alm,safeguarded_alm", "problem=hs28", "method.multiplier_bound=5,-1") == 0
    rows = table(only("summary.csv"))
    assert [row["status"] for row in rows] == ["ERROR", "ERROR", "CONVERGED", "ERROR"]
    assert rows[3]["method.multiplier_bound"] == "-1" and "must be" in rows[3]["message"]


def test_the_study_and_its_script(run):
    assert (
        run(
            "-m",
            "+experiment=counterexample",
            "selection=alternating",
            "method.gamma=3",
            "method.max_iterations=26",
        )
        == 0
    )
    standard, safeguarded = table(only("summary.csv"))
    close(float(standard["objective"]), (4 / 3) ** (1 / 3), 1e-3)
    assert (standard["status"], safeguarded["status"]) == ("MAX_ITERATIONS", "CONVERGED")
    script = CONF.parent / "experiments" / "counterexample.py"
    subprocess.run([sys.executable, script, only("summary.csv").parent], check=True)
    assert only("counterexample.png").stat().st_size > 10_000
    assert "1.1006424" in only("counterexample.md").read_text()
