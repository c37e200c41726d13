"""When the kernels are compiled, and where they are kept. Each case runs in a process of its own."""

import os
import subprocess
import sys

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


def test_workers_that_start_together_compile_once_and_outside_the_time_limit(tmp_path):
    cold = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    outputs = [worker.communicate() for worker in [start(LARGE, NUMBA_DEBUG_CACHE="1", **cold) for _ in range(2)]]
    assert all(printed.endswith("True\n") for printed, _ in outputs)
    saved = [line for printed, _ in outputs for line in printed.splitlines() if "data saved" in line]
    assert 0 < len(saved) == len(set(saved))
    notices = [errors for _, errors in outputs if errors]
    assert notices and all("compiling" in notice and notice.count("\n") == 1 for notice in notices)
    assert start(LARGE, **cold).communicate() == ("True\n", "")
