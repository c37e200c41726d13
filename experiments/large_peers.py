"""IPOPT and PIQP on the large sets. Each builder returns the solve that is timed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from large_sets import QuadraticProgram
from torch import Tensor

from torchcon import Problem


class Answer(NamedTuple):
    x: np.ndarray
    claimed: bool
    status: str
    iterations: int


Solve = Callable[[], Answer]
_IPOPT = {"constr_viol_tol": 1e-7}
"""It also caps the relaxation of the bounds, which by default would fail the test of the violation."""


def _answer(found: dict, statistics: dict) -> Answer:
    return Answer(
        found["x"].full().ravel(), statistics["success"], statistics["return_status"], statistics["iter_count"]
    )


def ipopt_on_grid(case: str, seconds: float) -> Solve:
    import workload_peers
    import workloads

    model = workload_peers.power_grid(workloads.power_grid(case), case, max_wall_time=seconds, **_IPOPT)
    return lambda: _answer(model.solve(x0=model.starts[0]), model.solver.stats())


def ipopt_on_functions(problem: Problem, x0: Tensor, seconds: float) -> Solve:
    from symbolic import expressions
    from workload_peers import Ipopt

    model = Ipopt((problem, x0, {}), *expressions(problem, x0), max_wall_time=seconds, **_IPOPT)
    return lambda: _answer(model.solve(x0=model.starts[0]), model.solver.stats())


def ipopt_on_program(program: QuadraticProgram, seconds: float) -> Solve:
    """It gets each row with both its limits, and is told that the derivatives are constant."""
    import casadi as ca
    from speed_peers import CASADI_OPTIONS

    x, (P, A) = (
        ca.SX.sym("x", len(program.q)),
        (ca.DM(scipy.sparse.csc_matrix(each)) for each in (program.P, program.A)),
    )
    model = {"x": x, "f": ca.dot(x, P @ x) / 2 + ca.dot(ca.DM(program.q), x) + program.r, "g": ca.densify(A @ x)}
    constant = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
    options = CASADI_OPTIONS["ipopt"]["ipopt"] | _IPOPT | constant | {"max_wall_time": seconds}
    solver = ca.nlpsol("peer", "ipopt", model, {"print_time": False, "ipopt": options})
    limits = {"lbx": program.lower, "ubx": program.upper, "lbg": program.least, "ubg": program.greatest}
    return lambda: _answer(solver(x0=0, **limits), solver.stats())


def piqp_on_program(program: QuadraticProgram, seconds: float) -> Solve:
    """With its defaults, and so with a limit on iterations and not on time."""
    import piqp

    equal, columns = program.least == program.greatest, scipy.sparse.csc_matrix
    data = [columns(program.P), program.q, columns(program.A[equal]), program.least[equal], columns(program.A[~equal])]

    def solve() -> Answer:
        solver = piqp.SparseSolver()
        solver.setup(*data, program.least[~equal], program.greatest[~equal], program.lower, program.upper)
        status = solver.solve()
        return Answer(solver.result.x.copy(), status == piqp.PIQP_SOLVED, status.name, solver.result.info.iter)

    return solve
