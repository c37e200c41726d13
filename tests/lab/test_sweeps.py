import csv
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.data.provider import ListHyperparametersResult
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context

import torchcon
from torchcon import Status
from torchcon.lab.arguments import CONF

SWEEP = ["problem=hs71,hs35", "method=sqp,null_space", "seed=0,1", "batch=2", "dtype=float32"]
SIGNALLED = """
import os, signal, torchcon

def make(number=0):
    def objective(x):
        if number and x[0] < 15 and not os.path.exists("sent"):
            open("sent", "w").close()
            os.kill(os.getpid(), number)
        return x.cosh().sum()

    return torchcon.Problem(objective), [20.0]
"""
CONFIG = "# @package _global_\ndefaults:\n  - override /method: sqp\nmethod:\n  tol: 1e-8\n  max_iterations: 2\n"


def summary(folder):
    return list(csv.DictReader((Path(folder) / "summary.csv").read_text().splitlines()))


def process(*arguments, prefix=()):
    return subprocess.run([*prefix, sys.executable, "-m", "torchcon.run", *arguments], capture_output=True, text=True)


def assert_same_results(one, other):
    assert [row | {"time": 0} for row in summary(one)] == [row | {"time": 0} for row in summary(other)]
    solved = [row["folder"] for row in summary(one) if row["status"] == "CONVERGED"]
    assert len(solved) == 4 and all(
        torch.equal(*(torchcon.load(Path(f) / job).x for f in (one, other))) for job in solved
    )


def test_joblib_gives_the_serial_results(run):
    assert run("-m", *SWEEP, "hydra.sweep.dir=serial") == 0
    assert (
        process("-m", *SWEEP, "hydra.sweep.dir=parallel", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2").returncode
        == 0
    )
    assert_same_results("serial", "parallel")
    rows = summary("serial")
    assert rows[0]["folder"] == "hs71,sqp,seed=0" and Path("serial/profile.png").exists()
    assert rows[2]["status"] == "ERROR" and "Use grg" in rows[2]["message"]
    assert not torch.equal(*(torchcon.load(f"serial/hs71,sqp,seed={seed}").history["x"][:, 0] for seed in (0, 1)))


@pytest.mark.skipif(
    not os.environ.get("TORCHCON_TEST_RAY"), reason="set TORCHCON_TEST_RAY=1; needs the ray extra and unshare"
)
def test_ray_gives_the_serial_results(run, monkeypatch):
    # Ray probes outside addresses as it starts, so it gets a network with nothing but loopback.
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    isolated = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    options = [
        "hydra/launcher=ray",
        "+hydra.launcher.ray.init.include_dashboard=false",
        "+hydra.launcher.ray.init.num_cpus=2",
    ]
    finished = process("-m", *SWEEP, "hydra.sweep.dir=ray", *options, prefix=isolated)
    assert finished.returncode == 0, finished.stderr
    assert run("-m", *SWEEP, "hydra.sweep.dir=serial") == 0
    assert_same_results("serial", "ray")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_last_iterate(run, number):
    Path("signalled.py").write_text(SIGNALLED)
    assert (
        run("problem=custom", "problem._target_=signalled.make", f"problem.number={number:d}", "hydra.run.dir=run") == 1
    )
    result = torchcon.load("run")
    assert result.status is Status.INTERRUPTED and result.x == result.history["x"][-1] and 13 < result.x < 15


def test_a_killed_sweep_skips_only_its_finished_and_unchanged_jobs(run, capsys):
    Path("signalled.py").write_text(SIGNALLED)
    command = [
        "-m",
        "problem=custom",
        "problem._target_=signalled.make",
        "problem.number=0,9",
        "hydra.sweep.dir=a sweep",
    ]
    assert process(*command).returncode == -signal.SIGKILL
    assert run(*command) == 0
    assert capsys.readouterr().out.count("finished earlier") == 1
    assert [row["status"] for row in summary("a sweep")] == ["CONVERGED"] * 2
    assert run(*command, "method.tol=1e-5") == 0
    Path("signalled.py").write_text(SIGNALLED + "# changed")
    assert run(*command, "method.tol=1e-5") == 0
    assert "finished earlier" not in capsys.readouterr().out
    assert len(list(Path("a sweep").rglob("events.*"))) == 2


def test_a_sweep_runs_a_job_again_after_an_edit_to_a_module_that_it_imports(run, capsys):
    Path("helper.py").write_text("TARGET = 1")
    Path("unused.py").write_text("")
    Path("mine.py").write_text(
        "import torchcon\ndef make():\n    from helper import TARGET\n"
        "    return torchcon.Problem(lambda x: (x - TARGET).square().sum()), [0.0]"
    )

    def is_skipped():
        sys.modules.pop("helper", None)
        assert run("-m", "problem=custom", "problem._target_=mine.make", "hydra.sweep.dir=sweep") == 0
        return "finished earlier" in capsys.readouterr().out

    assert not is_skipped()
    Path("unused.py").write_text("# changed")
    assert is_skipped()
    Path("helper.py").write_text("TARGET = 20")
    assert not is_skipped()
    assert torchcon.load(next(Path("sweep").rglob("result.json")).parent).x.item() == pytest.approx(20)


def test_a_run_is_warm_started_from_a_saved_one_and_diagnosed(run):
    assert run("problem=hs71", "hydra.run.dir=first") == 0
    assert run("problem=hs71", "method=sqp", "warm_start=first", "hydra.run.dir=second") == 0
    assert torchcon.load("second").iterations == 0
    assert "strict minimum" in Path("first/diagnosis.txt").read_text()


@pytest.mark.parametrize("arguments", [["hydra.run.dir=file/run"], ["-m", "hydra.sweep.dir=file/run"]])
def test_an_unwritable_folder_is_reported_before_the_solve(run, capsys, arguments):
    Path("file").touch()
    assert run(*arguments) == 2
    printed = capsys.readouterr()
    assert "cannot write to file/run" in printed.err and printed.out == ""


def with_config(run, content, name="experiment/mine.yaml"):
    path = Path("my configs") / name
    path.parent.mkdir(parents=True)
    path.write_bytes(content)
    return run("--config-dir", "my configs", "+experiment=mine", "hydra.run.dir=run")


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode("utf-8-sig"),
        CONFIG.replace("\n", "\r\n").encode("utf-16"),
        f"---\n{CONFIG}".encode(),
        CONFIG.partition("\n")[2].encode(),
    ],
)
def test_configs_as_people_save_them(run, content):
    assert with_config(run, content) == 1
    assert (torchcon.load("run").method, torchcon.load("run").iterations) == ("sqp", 2)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (CONFIG.replace("  tol", "\ttol").encode(), "experiment/mine.yaml", "line 5: found character"),
        ((CONFIG + "# Mårtensson").encode("cp1252"), "experiment/mine.yaml", "is no UTF-8 text"),
        (CONFIG.replace("tol:", "toll:").encode(), "experiment/mine.yaml", "Did you mean 'tol'"),
        (b"tol: 1", "method/sqp.yaml", "would be ignored"),
    ],
)
def test_a_config_that_cannot_be_used_says_why(run, capsys, content, name, message):
    assert with_config(run, content, name) == 2
    assert message in capsys.readouterr().err


def test_a_method_in_the_users_own_folder(run):
    shutil.copytree(CONF.parent / "experiments" / "own_method", ".", dirs_exist_ok=True)
    assert (
        run(
            "--config-dir",
            "conf",
            "-m",
            "method=extragradient",
            "problem=hs42",
            "method.rate=0.1,5",
            "hydra.sweep.dir=own",
        )
        == 0
    )
    good, bad = summary("own")
    assert float(good["objective"]) == pytest.approx(28 - 10 * 2**0.5, abs=1e-4) and bad["status"] != "CONVERGED"


@pytest.mark.parametrize(
    ("arguments", "jobs"),
    [
        ("all_methods problem=hs28 method=sqp,grg", 2),
        ("alm_bound problem=hs28", 5),
        ("alm_sensitivity problem=hs28 method.rho0=1", 8),
        ("alm_bound problem=hs28 ++method.multiplier_bound=3,inf", 2),
    ],
)
def test_the_shipped_experiments(run, capsys, arguments, jobs):
    assert run("-m", *f"+experiment={arguments}".split(), "hydra.sweep.dir=sweep") == 0
    assert [row["status"] for row in summary("sweep")] == ["CONVERGED"] * jobs
    assert capsys.readouterr().out.count(": CONVERGED") == jobs


def test_a_constant_replaces_a_swept_option_that_the_default_method_lacks(run, capsys):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/rates.yaml").write_text(
        "hydra: {sweeper: {params: {method: standard_alm, method.gamma: '2,10'}}}"
    )
    assert run("--config-dir", "mine", "-m", "+experiment=rates", "method.gamma=3", "hydra.sweep.dir=sweep") == 0
    assert capsys.readouterr().out.count(": CONVERGED") == 1
    assert "gamma: 3" in next(Path("sweep").glob("*/.hydra/config.yaml")).read_text()


def test_a_glob_of_problems_in_nested_folders(run, tmp_path):
    assert (
        run("-m", "problem=glob(hs1*,exclude=hs100)", "hydra.sweep.dir=out", "hydra.sweep.subdir=jobs/${hydra.job.num}")
        == 0
    )
    with (tmp_path / "out/summary.csv").open() as file:
        rows = [(row["problem"], row["status"], row["folder"]) for row in csv.DictReader(file)]
    assert rows == [(f"hs{name}", "CONVERGED", f"jobs/{number}") for number, name in enumerate((10, 14, 15, 18))]
    assert run("-m", "problem=glob(nothing*)") == 2


def test_hparams_has_the_columns_of_every_sweep_under_one_folder(run):
    run("-m", "problem=hs6", "x0=[1,2],[2,1]", "hydra.sweep.dir=out/first")
    run("-m", "problem=hs6", "batch=2,3", "method.tol=1e-6", "hydra.sweep.dir=out/second")
    events = EventMultiplexer().AddRunsFromDirectory("out")
    events.Reload()
    context = Context(TBContext(data_provider=MultiplexerDataProvider(events, "out")))
    metadata = context.hparams_metadata(RequestContext(), "")
    table = context.experiment_from_metadata(RequestContext(), "", True, metadata, ListHyperparametersResult([], []))
    assert {column.name for column in table.hparam_infos} == {"problem", "method", "x0", "batch", "method.tol"}
    assert all(metric.name.tag.startswith("Outcome/") for metric in table.metric_infos[:5])
