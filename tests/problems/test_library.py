import pytest
import scipy.optimize
import torch

from tests.truth import close, vector
from torchcon.problems import LIBRARY


def on_arrays(function, sign=1):
    return lambda x: sign * function(torch.tensor(x)).numpy()


@pytest.mark.parametrize("name", LIBRARY)
def test_slsqp_confirms_the_known_solution(name):
    example = LIBRARY[name]
    problem = example.problem
    start = example.x0 if example.solution is None else vector(*example.solution)
    functions = (("eq", problem.equality, 1), ("ineq", problem.inequality, -1))
    found = scipy.optimize.minimize(
        on_arrays(problem.objective),
        start.numpy() + 1e-3,
        method="SLSQP",
        jac="3-point",
        bounds=scipy.optimize.Bounds(
            -torch.inf if problem.lower is None else problem.lower,
            torch.inf if problem.upper is None else problem.upper,
        ),
        constraints=[{"type": kind, "fun": on_arrays(f, sign)} for kind, f, sign in functions if f],
        tol=1e-12,
    )
    close(found.fun, example.objective, 1e-5)
    if example.solution is not None:
        close(found.x, example.solution, 1e-4)
        close(problem.objective(start), example.objective, 1e-6)
