"""The workloads for IPOPT, qpth and Moreau. Each builder returns a function that gives the objective values.

IPOPT runs through CasADi's SX expressions. A row on which it reports no success gives NaN.
"""

from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse
import torch
import workloads as work
from speed_peers import CASADI_OPTIONS, Run
from symbolic import expressions
from torch import nn

from torchcon.model.inputs import read_bounds, read_start
from torchcon.problems.power_flow import read_grid

SYMBOLS = SimpleNamespace(
    sin=ca.sin, cos=ca.cos, tan=ca.tan, unbind=ca.vertsplit, stack=ca.vcat, eye=lambda n: ca.SX(np.eye(n)), tensor=ca.DM
)
"""torch's names for CasADi's functions."""


class Ipopt:
    """A model whose variables are in the order of the workload's, from which it takes its start and bounds."""

    def __init__(
        self, workload: work.Workload, x: Any, f: Any, h: Any, g: Any = (), p: Any = (), **options: Any
    ) -> None:
        problem, x0, arguments = workload
        batched = arguments.get("batched", False)
        layout, start = read_start(x0, batched)
        self.starts, self.params = start.numpy(), arguments.get("params", start[:, :0]).reshape(len(start), -1).numpy()
        lower, upper = read_bounds(problem.lower, problem.upper, layout, start, batched)
        h, g = ca.vertcat(*h), ca.vertcat(*g)
        self._limits = {"lbx": lower[0].numpy(), "ubx": upper[0].numpy(), "ubg": 0}
        self._limits["lbg"] = np.repeat([0, -np.inf], [h.numel(), g.numel()])
        model = {"x": x, "p": ca.vertcat(ca.SX(), *p), "f": f, "g": ca.vertcat(h, g)}
        settings = {"print_time": False, "ipopt": CASADI_OPTIONS["ipopt"]["ipopt"] | options}
        self.solver = ca.nlpsol("peer", "ipopt", model, settings)

    def solve(self, **inputs: Any) -> dict[str, Any]:
        found = self.solver(**self._limits, **inputs)
        return found | {"f": float(found["f"]) if self.solver.stats()["success"] else np.nan}

    def __call__(self) -> np.ndarray:
        return np.array([self.solve(x0=x0, p=p)["f"] for x0, p in zip(self.starts, self.params, strict=True)])


def cart_pole(workload: work.Workload) -> Run:
    states, forces = ca.SX.sym("states", 4, work.CART_STEPS + 1), ca.SX.sym("forces", work.CART_STEPS)
    defects = [states[:, 0], states[:, -1] - ca.DM(work.UPRIGHT)]
    for k in range(work.CART_STEPS):
        following = work.runge_kutta(work.cart_slope, states[:, k], forces[k], work.CART_STEP, SYMBOLS)
        defects.append(following - states[:, k + 1])
    return Ipopt(workload, ca.veccat(states, forces), work.CART_STEP * ca.sumsqr(forces), defects)


def cart_pole_single_shooting(workload: work.Workload) -> Run:
    state, forces = ca.SX.zeros(4), ca.SX.sym("forces", work.CART_STEPS)
    for force in ca.vertsplit(forces):
        state = work.runge_kutta(work.cart_slope, state, force, work.CART_STEP, SYMBOLS)
    return Ipopt(workload, forces, work.CART_STEP * ca.sumsqr(forces), [state - ca.DM(work.UPRIGHT)])


def receding_horizon(workload: work.Workload) -> Run:
    """Each plan is shifted by one step, and the multipliers are reused."""
    problem, x0, arguments = workload
    model, width = expressions(problem, x0, arguments["params"]), x0["states"].shape[1]
    cold, warm = Ipopt(workload, *model), Ipopt(workload, *model, warm_start_init_point="yes", mu_init=1e-4)
    shifted = np.arange(cold.starts.shape[1])
    for plan, places in zip(x0.values(), np.split(shifted, [x0["states"].numel()]), strict=True):
        places[: -plan.shape[1]] += plan.shape[1]

    def run() -> np.ndarray:
        found, costs = cold.solve(x0=cold.starts[0], p=cold.params[0]), []
        for _ in range(work.CONTROL_STEPS):
            start = found["x"].full().ravel()[shifted]
            found = warm.solve(x0=start, p=start[:width], lam_x0=found["lam_x"], lam_g0=found["lam_g"])
            costs.append(found["f"])
        return np.array(costs)

    return run


def arm_poses(workload: work.Workload) -> Run:
    angles, wanted = ca.SX.sym("angles", 7), ca.SX.sym("wanted", 16)
    middle = (ca.DM(work.ARM_LOWER) + ca.DM(work.ARM_UPPER)) / 2
    errors = work.pose_error(angles, ca.reshape(wanted, 4, 4).T, SYMBOLS)
    return Ipopt(workload, angles, ca.sumsqr(angles - middle), errors, p=[wanted])


def heated_plate(workload: work.Workload) -> Run:
    n, spacing = work.PLATE_POINTS, 1 / (work.PLATE_POINTS + 1)
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    laplacian = ca.DM(scipy.sparse.csc_matrix(scipy.sparse.kronsum(line, line)))
    temperature, heat = ca.SX.sym("temperature", n * n), ca.SX.sym("heat", n * n)
    cost = ca.sumsqr(temperature - work.plate_profile().flatten().numpy()) + work.HEAT_PRICE * ca.sumsqr(heat)
    steady_state = laplacian @ temperature / spacing**2 - heat
    return Ipopt(workload, ca.vertcat(temperature, heat), spacing**2 / 2 * cost, [steady_state])


def power_grid(workload: work.Workload, case: str = work.GRID, has_extra_demand: bool = False, **options: Any) -> Ipopt:
    """IPOPT gets each pair of limits on an angle difference as two inequalities, as torchcon does."""
    grid = read_grid(case)
    buses, generators = len(grid.demand), len(grid.generator_bus)
    angle, voltage, real, reactive = (ca.SX.sym("x", size) for size in (buses, buses, generators, generators))
    near, far = grid.ends.ravel().tolist(), grid.ends[::-1].ravel().tolist()
    own, mutual = grid.own_admittance.ravel(), grid.mutual_admittance.ravel()
    square, product, difference = voltage[near] ** 2, voltage[near] * voltage[far], angle[near] - angle[far]
    cos, sin = ca.cos(difference), ca.sin(difference)
    real_flow = square * own.real + product * (cos * mutual.real + sin * mutual.imag)
    reactive_flow = product * (sin * mutual.real - cos * mutual.imag) - square * own.imag

    def at_buses(places: Any, powers: Any) -> Any:
        entries = np.ones(len(places)), (places, np.arange(len(places)))
        return ca.DM(scipy.sparse.csc_matrix(entries, (buses, len(places)))) @ powers

    balance = [
        at_buses(near, flow) - at_buses(grid.generator_bus, made) + voltage**2 * shunt + demand
        for flow, made, shunt, demand in (
            (real_flow, real, grid.shunt.real, grid.demand.real),
            (reactive_flow, reactive, -grid.shunt.imag, grid.demand.imag),
        )
    ]
    across = difference[: len(grid.rating)]
    flow_limits = real_flow**2 + reactive_flow**2 - np.tile(grid.rating, 2) ** 2
    limits = [flow_limits, across - grid.greatest_angle, -across + grid.least_angle]
    cost = sum(ca.dot(ca.DM(coefficients), real**power) for power, coefficients in enumerate(grid.costs))
    extra = [ca.SX.sym("extra", buses) for _ in balance] if has_extra_demand else []
    balance = [mismatch + own for mismatch, own in zip(balance, extra or (0, 0), strict=True)]
    return Ipopt(workload, ca.vertcat(angle, voltage, real, reactive), cost, balance, limits, extra, **options)


def load_cases(workload: work.Workload) -> Run:
    return power_grid(workload, work.LOADED_GRID, has_extra_demand=True)


def learned_control(workload: work.Workload, activation: type[nn.Module] = nn.Tanh) -> Run:
    steps, network = work.LEARNED_STEPS, work.learned_pendulum(activation)
    states, torques, present = ca.SX.sym("s", 2, steps), ca.SX.sym("u", 1, steps), ca.SX.sym("p", 2)
    earlier = ca.horzcat(present, states[:, :-1])
    layer = ca.vertcat(earlier, torques)
    for part in network:
        if isinstance(part, nn.Linear):
            layer = ca.DM(part.weight.detach().numpy()) @ layer + ca.DM(part.bias.detach().numpy())
        else:
            layer = ca.tanh(layer) if isinstance(part, nn.Tanh) else ca.fmax(layer, 0)
    defects, cost = ca.vec(earlier + work.LEARNED_STEP * layer - states), ca.sumsqr(states) + 0.1 * ca.sumsqr(torques)
    return Ipopt(workload, ca.veccat(states, torques), cost, [defects], p=[present], max_iter=100)


def learned_control_relu(workload: work.Workload) -> Run:
    return learned_control(workload, nn.ReLU)


def qp_layer(workload: work.Workload) -> Run:
    """Forward and backward."""
    from qpth.qp import QPFunction

    problem, _, arguments = workload
    data = arguments["params"]

    def run() -> np.ndarray:
        x = QPFunction(verbose=-1)(*data.values())
        torch.autograd.grad(x.sum(), list(data.values()))
        return torch.vmap(problem.objective)(x, data).detach().numpy()

    return run


def prepared_qp_layer(workload: work.Workload) -> Run:
    """Forward and backward, by Moreau. Its set-up for the dense patterns is not timed."""
    import moreau
    import moreau.torch

    problem, x0, arguments = workload
    data, (size, n) = arguments["params"], x0.shape
    equalities, inequalities = data["A"].shape[1], data["G"].shape[1]
    m, cones = equalities + inequalities, moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=inequalities)
    patterns = [each for rows in (n, m) for each in (n * torch.arange(rows + 1), torch.arange(n).repeat(rows))]
    solver = moreau.torch.Solver(
        n, m, *patterns, cones, moreau.Settings(device="cpu", batch_size=size, enable_grad=True)
    )

    def run() -> np.ndarray:
        matrices = (data["Q"] + data["Q"].mT) / 2, torch.cat([data["A"], data["G"]], 1)
        x = solver.solve(*(each.flatten(1) for each in matrices), data["q"], torch.cat([data["b"], data["h"]], 1)).x
        torch.autograd.grad(x.sum(), list(data.values()))
        return torch.vmap(problem.objective)(x, data).detach().numpy()

    return run
