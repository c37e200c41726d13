"""IPOPT and SLSQP on the same callbacks that our methods get. Each returns x, its claim, status and gradient count."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.optimize

from torchcon.model.callbacks import ArrayProblem

Outcome = tuple[np.ndarray, bool, str, int]


def _remembered(function: Callable[[np.ndarray], Any]) -> tuple[Callable[[Any], Any], Callable[[], int]]:
    """The function without repeated calls at one point, and the count of its calls."""
    cached = lru_cache(1)(lambda key: function(np.array(key)))
    return lambda x: cached(tuple(np.ravel(x))), lambda: cached.cache_info().misses


def ipopt(problem: ArrayProblem, x0: np.ndarray, seconds: float) -> Outcome:
    import casadi

    functions, n, dense = problem.functions, len(x0), casadi.Sparsity.dense
    (values, _), (jacobian, count), m = _remembered(functions.values), _remembered(functions.jacobian), functions.m

    class Callback(casadi.Callback):
        def __init__(self, name: str, inputs: list, outputs: list, function: Callable) -> None:
            super().__init__()
            self.inputs, self.outputs, self.function = inputs, outputs, function
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_n_out(self) -> int:
            return len(self.outputs)

        def get_sparsity_in(self, index: int) -> Any:
            return self.inputs[index]

        def get_sparsity_out(self, index: int) -> Any:
            return self.outputs[index]

        def eval(self, arguments: list) -> list:
            return self.function(*(argument.full().ravel() for argument in arguments))

    def hessian(x: np.ndarray, _: Any, weight: np.ndarray, multipliers: np.ndarray) -> list:
        return [casadi.triu(casadi.DM(functions.hessian(x, np.concatenate([weight, multipliers]))))]

    inputs, one = [dense(n), dense(0)], dense(1)
    both = Callback("values", [dense(n)], [dense(1 + m)], lambda x: [values(x)])
    derivatives = {
        "grad_f": Callback("grad_f", inputs, [one, dense(n)], lambda x, _: [each[0] for each in jacobian(x)]),
        "jac_g": Callback("jac_g", inputs, [dense(m), dense(m, n)], lambda x, _: [each[1:] for each in jacobian(x)]),
        "hess_lag": Callback("hess_lag", [*inputs, one, dense(m)], [casadi.Sparsity.upper(n)], hessian),
    }
    x = casadi.MX.sym("x", n)
    stacked = both(x)
    quiet = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
    # By default IPOPT relaxes the bounds, and the rule would reject several of its answers for that alone.
    own = {"print_level": 0, "sb": "yes", "max_wall_time": seconds, "bound_relax_factor": 0}
    options = {**derivatives, **quiet, "ipopt": own}
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": stacked[0], "g": stacked[1:]}, options)
    least = np.where(np.arange(m) < functions.m_eq, 0, -np.inf)
    found = solver(x0=x0, lbx=problem.lower, ubx=problem.upper, lbg=least, ubg=0)["x"].full().ravel()
    return found, solver.stats()["success"], solver.stats()["return_status"], count()


def slsqp(problem: ArrayProblem, x0: np.ndarray, seconds: float) -> Outcome:
    functions, deadline = problem.functions, time.perf_counter() + seconds
    (values, _), (jacobian, count) = _remembered(functions.values), _remembered(functions.jacobian)

    def constraint(kind: str, rows: slice, sign: int) -> dict:
        return {"type": kind, "fun": lambda x: sign * values(x)[rows], "jac": lambda x: sign * jacobian(x)[1][rows]}

    def watch(intermediate_result: Any) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    split = 1 + functions.m_eq
    result = scipy.optimize.minimize(
        lambda x: values(x)[0],
        x0,
        jac=lambda x: jacobian(x)[1][0].copy(),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=[constraint("eq", slice(1, split), 1), constraint("ineq", slice(split, None), -1)],
        callback=watch,
        options={"maxiter": 3000, "ftol": 1e-10},
    )
    return result.x, bool(result.success), result.message, count()


PEERS = {"ipopt": ipopt, "slsqp": slsqp}
