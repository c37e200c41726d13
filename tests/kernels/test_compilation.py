"""When the kernels are compiled, and where they are kept."""

import inspect
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.truth import close
from torchcon import prepare, problems, solve
from torchcon.kernels import compilation, numba_functions, sources
from torchcon.kernels.compilation import compiled
from torchcon.trace.graph.interpreter import Instructions, run_rows
from torchcon.trace.graph.operations import MUL

SOLVE = "import sys, torchcon; from torchcon.problems import families, get\n"
LARGE = SOLVE + "p, x, a = families.pendulum(100, 1); print(torchcon.solve(p, x, time_limit=4, **a).success.item())"


def start(code, **environment):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=os.environ | environment, **options)


def test_small_problems_and_the_tensor_path_never_import_numba():
    code = SOLVE + "e = get('rosen_suzuki'); r = torchcon.solve(e.problem, e.x0, method='safeguarded_alm')\n"
    code += "p, x, a = families.pendulum(100, 1); s = torchcon.solve(p, x, codegen=False, **a)\n"
    code += "print('compiled path' in r.notes, 'sparse' in s.notes, 'numba' in sys.modules)"
    assert start(code).communicate() == ("True True False\n", "")


def test_workers_that_start_together_compile_once_and_later_ones_not_at_all(tmp_path):
    cold = {"TORCHCON_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    outputs = [worker.communicate() for worker in [start(LARGE, **cold, NUMBA_DEBUG_CACHE="1") for _ in range(2)]]
    assert all(printed.endswith("True\n") for printed, _ in outputs), "Compiling must not count against the time limit."
    assert sum(printed.count("data saved") for printed, _ in outputs) == len(list(tmp_path.rglob("*.nbc"))) > 0
    notices = [errors for _, errors in outputs if errors]
    assert notices and all("compiling" in notice and notice.count("\n") == 1 for notice in notices)
    assert start(LARGE, **cold, NUMBA_NUM_THREADS="1").communicate() == ("True\n", "")

    # A damaged file counts as missing.
    (index,) = tmp_path.rglob("*run_rows*.nbi")
    index.write_bytes(index.read_bytes()[:-9])
    printed, errors = start(LARGE.replace(".success.item()", ".notes"), **cold).communicate()
    assert "compiled path" in printed and "compiling" in errors


@pytest.mark.parametrize("wrong", [np.ones((2, 2), np.float32), np.ones((2, 4))[:, ::2], np.ones(2)])
def test_a_kernel_refuses_an_array_of_another_layout(wrong):
    code = Instructions(np.array([MUL], np.uint8), *np.array([[0], [1], [2]], np.uint32))
    outputs, results = np.array([2], np.uint32), np.zeros((2, 1))
    compiled(run_rows)(code, np.zeros(3), np.array([[2.0, 3.0], [4.0, 5.0]]), outputs, results)
    assert results.tolist() == [[6], [20]]
    with pytest.raises(TypeError, match="No matching definition"):
        compiled(run_rows)(code, np.zeros(3), wrong, outputs, results)


def test_a_solve_works_although_numba_is_switched_off():
    assert start(LARGE.replace("=4", "=60"), NUMBA_DISABLE_JIT="1").communicate()[0] == "True\n"


def test_a_solve_goes_on_by_autograd_if_compiling_fails(monkeypatch):
    def fail(_):
        raise OSError("no room")

    for name, stand_in in (("_compiled", {}), ("_failures", {}), ("_load_group", fail)):
        monkeypatch.setattr(compilation, name, stand_in)
    example = problems.get("hs71")
    for result in (solve(example.problem, example.x0), prepare(example.problem, example.x0)(example.x0)):
        assert result.success and "could not compile torchcon's kernels (OSError: no room)" in result.notes
        close(result.objective, example.objective, 1e-6)
    with pytest.raises(ValueError, match="no room"):
        solve(example.problem, example.x0, codegen=True)


def test_a_source_that_has_changed_since_the_import_neither_reads_nor_fills_the_cache(monkeypatch):
    compiled(run_rows)
    keys = []
    monkeypatch.setitem(sources._AT_IMPORT, inspect.getfile(run_rows), (0, 0))
    monkeypatch.setattr(compilation, "_compiled", {})
    monkeypatch.setattr(numba_functions, "machine_code", lambda function, width, key: keys.append(key))
    compiled(run_rows)
    assert set(keys) == {None}


@pytest.mark.skipif(sys.platform != "linux", reason="Only there is forking safe.")
def test_a_child_solves_after_its_parent_has_used_threads():
    code = (
        SOLVE
        + """import os, signal, torch
torch.set_num_threads(2)
p, x, a = families.varied_hs71(5000)
torchcon.solve(p, x, **a)
if os.fork() == 0:
    signal.alarm(60)
    print(torchcon.solve(p, x, **a).success.all().item(), flush=True)
    os._exit(0)
os.wait()
"""
    )
    assert start(code).communicate()[0] == "True\n"
