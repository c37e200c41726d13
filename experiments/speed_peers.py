"""The peers' side of the speed benchmark. Each builder returns a function that gives the objective values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from cutest_peers import PEERS

import torchcon
from torchcon.model.callbacks import ArrayProblem

Run = Callable[[], np.ndarray]
TOLERANCE = 1e-8

CASADI_OPTIONS: dict[str, dict[str, Any]] = {
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", "tol": TOLERANCE}},
    "sqpmethod": {
        "qpsol": "qrqp",
        "qpsol_options": {"print_iter": False, "print_header": False, "print_info": False, "error_on_fail": False},
        **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
        **dict.fromkeys(("tol_pr", "tol_du"), TOLERANCE),
    },
    "fatrop": {"fatrop": {"print_level": 0, "tol": TOLERANCE}, "structure_detection": "none"},
}


def _symbolic(family: str, x: Any, p: Any, dt: float) -> tuple[Any, list[Any], list[Any]]:
    """The objective, equalities and inequalities of ``torchcon.problems.families``, written again for CasADi."""
    import casadi as ca

    if family == "varied_hs71":
        return x[0] * x[3] * ca.sum1(x[:3]) + x[2], [ca.sumsqr(x) - p[0]], [p[1] - x[0] * x[1] * x[2] * x[3]]
    if family == "varied_rosen_suzuki":
        squares, slopes = (
            ca.DM([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]),
            ca.DM([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]),
        )
        return (
            ca.dot(ca.DM([1, 1, 2, 1]), x**2) + ca.dot(ca.DM([-5, -5, -21, 7]), x),
            [],
            [squares @ x**2 + slopes @ x - p],
        )
    if family == "robot_arm":
        headings = ca.cumsum(x)
        return ca.sumsqr(x - 0.4), [ca.sum1(ca.cos(headings)) - p[0], ca.sum1(ca.sin(headings)) - p[1]], []
    angle, velocity, torque = ca.vertsplit(x, x.numel() // 3)
    last_angle, last_velocity = ca.vertcat(p[0], angle[:-1]), ca.vertcat(p[1], velocity[:-1])
    acceleration = torque - ca.sin(last_angle) - 0.1 * last_velocity
    cost = ca.sumsqr(angle) + 0.1 * ca.sumsqr(velocity) + 0.05 * ca.sumsqr(torque)
    return cost, [angle - last_angle - dt * last_velocity, velocity - last_velocity - dt * acceleration], []


def with_casadi(
    plugin: str, family: str, dt: float, problem: torchcon.Problem, x0: torch.Tensor, params: torch.Tensor, threads: int
) -> Run:
    """SX expressions and ``map``; building them is not timed."""
    import casadi as ca

    x, p = ca.SX.sym("x", x0.shape[1]), ca.SX.sym("p", params.shape[1])
    objective, *groups = _symbolic(family, x, p, dt)
    equalities, inequalities = (ca.vertcat(*group) for group in groups)
    model = {"x": x, "p": p, "f": objective, "g": ca.vertcat(equalities, inequalities)}
    least = [0.0] * equalities.numel() + [-math.inf] * inequalities.numel()
    options = {"print_time": False, "equality": [each == 0 for each in least], **CASADI_OPTIONS[plugin]}
    solver = ca.nlpsol("peer", plugin, model, options)
    solver = solver.map(len(x0), "thread", threads) if threads > 1 and len(x0) > 1 else solver.map(len(x0))
    lower, upper = _bounds(problem, x0.shape[1])
    inputs = {"x0": ca.DM(x0.numpy().T), "p": ca.DM(params.numpy().T), "lbx": ca.DM(lower), "ubx": ca.DM(upper)}
    return lambda: solver(lbg=least, ubg=0, **inputs)["f"].full().ravel()


def _bounds(problem: torchcon.Problem, n: int) -> list[np.ndarray]:
    sides = (problem.lower, -np.inf), (problem.upper, np.inf)
    return [
        np.broadcast_to(np.asarray(default if bound is None else bound, float), n).copy() for bound, default in sides
    ]


class _AutogradCallbacks:
    """What a torch user would hand to IPOPT."""

    def __init__(self, problem: torchcon.Problem, x0: torch.Tensor) -> None:
        self.parts = [part for part in (problem.objective, problem.equality, problem.inequality) if part]
        self.m_eq, self.m = len(problem.equality(x0)) if problem.equality else 0, len(self.stacked(x0)) - 1

    def stacked(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([part(x).reshape(-1) for part in self.parts])

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.stacked(torch.from_numpy(x)).numpy()

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(x), torch.func.jacrev(self.stacked)(torch.from_numpy(x)).numpy()

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        gradient = torch.func.grad(lambda x: self.stacked(x) @ torch.from_numpy(weights))
        return torch.func.jacrev(gradient)(torch.from_numpy(x)).numpy()


def ipopt_on_callbacks(problem: torchcon.Problem, x0: torch.Tensor) -> Run:
    functions, (lower, upper) = _AutogradCallbacks(problem, x0), _bounds(problem, len(x0))
    wrapped = ArrayProblem(lower=lower, upper=upper, functions=functions)
    return lambda: functions.values(PEERS["ipopt"](wrapped, x0.numpy(), 600)[0])[:1]


def slsqp_on_callbacks(problem: torchcon.Problem, x0: torch.Tensor) -> Run:
    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(x, requires_grad=True)
        value = problem.objective(leaf)
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    def constraint(kind: str, function: Callable, sign: int) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: sign * function(torch.from_numpy(x)).numpy(),
            "jac": lambda x: (
                sign * torch.autograd.functional.jacobian(function, torch.from_numpy(x), vectorize=True).numpy()
            ),
        }

    constraints = [
        constraint(*each) for each in (("eq", problem.equality, 1), ("ineq", problem.inequality, -1)) if each[1]
    ]
    settings = {
        "jac": True,
        "method": "SLSQP",
        "constraints": constraints,
        "tol": TOLERANCE,
        "options": {"maxiter": 1000},
    }
    return lambda: np.array([scipy.optimize.minimize(objective, x0.numpy(), **settings).fun])


def with_cooper(make: Callable[..., Any], n: int, tol: float) -> Run:
    """Alternating descent and ascent at the best of a grid of learning rates.

    The search is not timed. It runs on the same family at a small size; the multipliers, and so the best
    dual rate, are proportional to n.
    """
    import cooper

    class Wrapped(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, problem: torchcon.Problem, x: torch.Tensor) -> Any:
            observed = {self.limits: cooper.ConstraintState(violation=problem.inequality(x))}
            return cooper.CMPState(loss=problem.objective(x), observed_constraints=observed)

    def descend(
        problem: torchcon.Problem, x0: torch.Tensor, rates: tuple[float, float], limit: int
    ) -> tuple[int, float]:
        x, cmp = torch.nn.Parameter(x0.clone()), Wrapped()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=len(problem.inequality(x0)), dtype=x0.dtype)
        cmp.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)
        primal = torch.optim.SGD([x], lr=rates[0])
        dual = torch.optim.SGD(cmp.dual_parameters(), lr=rates[1] * len(x0), maximize=True)
        optimiser = cooper.optim.AlternatingDualPrimalOptimizer(cmp=cmp, primal_optimizers=primal, dual_optimizers=dual)
        for count in range(limit):
            state = optimiser.roll(compute_cmp_state_kwargs={"problem": problem, "x": x}).cmp_state
            values, stationarity = state.observed_constraints[cmp.limits].violation.detach(), x.grad.abs().max()
            if not stationarity < 1e6:
                break
            if values.max() <= tol and max(stationarity, (multiplier.weight.detach() * values).abs().max()) <= tol:
                return count, state.loss.item()
        return limit, math.nan

    small, (problem, x0, _) = make(n=5000)[:2], make(n=n)
    fewest, best = 2000, (0.3, 0.03)
    for rates in [(primal, dual) for primal in (0.3, 0.2, 0.1, 0.04, 0.03, 0.02) for dual in (0.03, 0.01, 0.1, 0.3)]:
        if (count := descend(*small, rates, fewest)[0]) < fewest:
            fewest, best = count, rates
    return lambda: np.array([descend(problem, x0, best, 5000)[1]])
