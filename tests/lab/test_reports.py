"""Sweeps over public sets and users' classes, their verdicts, and the reports of them."""

import csv
import sys
from pathlib import Path

import pytest

import torchcon
from tests.lab.test_sweeps import summary
from torchcon import report
from torchcon.lab.tables import latex, markdown

OWN = """
import torch, torchcon

class Slow(torchcon.SafeguardedALM):
    gamma = 2.0

    def report(self, model, state):
        return super().report(model, state) | {"gamma": self.gamma, "twice": 2 * state.point.x}

def wells(start=1.0):
    problem = torchcon.Problem(lambda x: (3 * x**4 + 4 * x**3 - 12 * x**2).sum())  # Minima at 1 and -2.
    return problem, [start], {"optimum": -32}
"""


@pytest.fixture(autouse=True)
def own_file(run):
    Path("own.py").write_text(OWN)


@pytest.fixture
def reported(monkeypatch):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchcon.report", *arguments, "--output", "report"])
        report.main()
        lines = next(Path("report").glob("table_*.md")).read_text().splitlines()
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]

    return command


def test_a_subclass_keeps_its_defaults_and_logs_numbers_and_vectors(run):
    assert run("method=own.Slow", "problem=hs35", "hydra.run.dir=out") == 0
    last = list(csv.DictReader(Path("out/history.csv").read_text().splitlines()))[-1]
    assert float(last["gamma"]) == 2 and float(last["twice_0"]) == pytest.approx(8 / 3)


@pytest.mark.parametrize(("given", "iterations"), [([], 34), (["method.multiplier_bound=1e12"], 40)])
def test_a_subclass_gets_the_options_of_the_counterexample(run, given, iterations):
    run("+experiment=counterexample", "method=own.Slow", *given, "hydra.run.dir=out")
    assert torchcon.load("out").iterations == iterations


def test_the_gap_the_verdict_and_a_false_success(run, reported):
    run("-m", "problem=own.wells", "problem.start=1.1,-3", "method=sqp", "batch=3", "spread=0.01", "hydra.sweep.dir=s")
    found = [(float(row["optimum"]), float(row["gap"]), row["solved"], row["successes"]) for row in summary("s")]
    assert found == [(-32, pytest.approx(27 / 32), "False", "3"), (-32, pytest.approx(0), "True", "3")]
    assert reported("s")[0][:4] == ["sqp", "1", "2", "1"]


def test_seeds_that_change_nothing_are_counted_once(run, reported, capsys):
    run("-m", "problem=hs35", "method=sqp", "seed=0,1,2", "batch=null,2", "hydra.sweep.dir=s")
    assert "changed nothing in 2 of 6" in (printed := capsys.readouterr().out) and "4 of 4 jobs converged" in printed
    assert reported("s")[0][:2] == ["sqp", "4"]


def test_sweeps_are_compared_on_the_problems_that_they_share(run, reported, capsys):
    run("-m", "problem=hs35,hs71,hs6", "method=sqp", "hydra.sweep.dir=one")
    run("-m", "problem=hs35,hs71", "method=sqp", "method.max_iterations=1", "hydra.sweep.dir=two")
    iterations = [int(row["iterations"]) for row in summary("one")[:2]]
    solved = sum(row["solved"] == "True" for row in summary("two"))
    rows = reported("one", "two", "--measure", "iterations")
    assert [row[:2] for row in rows] == [["sqp", "2"], ["sqp, max_iterations=1", str(solved)]] and solved < 2
    assert "not every method was run on them: 1" in capsys.readouterr().out
    assert f"hs71    & {iterations[1]}" in Path("report/problems_iterations.tex").read_text()
    with pytest.raises(SystemExit):
        reported("nowhere")
    assert "holds no finished job" in capsys.readouterr().err


def test_globs_and_sizes_choose_cutest_problems(run, capsys):
    pytest.importorskip("optiprofiler")
    run("-m", "problem=cutest", "problem.name=glob(HS1?)", "problem.among.max_constraints=1", "hydra.sweep.dir=s")
    rows = {row["problem"]: row for row in summary("s")}
    assert sorted(rows) == ["HS10", "HS11", "HS12", "HS13"] and rows["HS12"]["solved"] == "True"
    assert run("problem=cutest", "problem.name=LUKVLE1", "problem.size=24", "hydra.run.dir=out") == 0
    assert torchcon.load("out").x.shape == (24,) and "compiled path" in torchcon.load("out").notes
    for arguments, message in [
        (["-m", "+experiment=cutest", "problem.name=glob(hs*)"], "matches no problem"),
        (["-m", "method=sqp", "method.hessian=glob(*)"], "nothing to match"),
        (["problem=cutest", "problem.size=9"], "fixed size"),
        (["method=own.Absent"], "Unknown method in own"),
    ]:
        assert run(*arguments) == 2 and message in capsys.readouterr().err


def test_names_stay_text():
    rows = [{"name": "a_b|<i>*c*\n$5 & 7% \\x", "[n]": 1}]
    assert markdown(rows, as_text=True).splitlines()[2].startswith(r"| a_b\|\<i\>\*c\* \$5 \& 7% \\x |")
    assert r"a\_b\textbar{}\textless{}i\textgreater{}{*}c{*} \$5 \& 7\% \textbackslash{}x & 1" in latex(rows)
