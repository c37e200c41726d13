"""Problems as torch users write them, for the speed benchmark. Each gives ``(problem, x0, arguments of solve)``.

The loops, the matrices that are filled in entry by entry, and the kinks are the point: do not tidy them away.
The models take their elementary functions from an argument, so that CasADi can build the very same expressions.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcon import Problem
from torchcon.problems import families, power_flow

Workload = tuple[Problem, Any, dict[str, Any]]

GRAVITY, POLE_MASS, POLE_LENGTH = 9.81, 0.3, 0.5
CART_STEPS, CART_STEP, CART_FORCE, UPRIGHT = 50, 0.04, 20, [1, math.pi, 0, 0]


def runge_kutta(slope: Callable[..., Any], state: Any, control: Any, step: float, maths: Any = torch) -> Any:
    k1 = slope(state, control, maths)
    k2 = slope(state + step / 2 * k1, control, maths)
    k3 = slope(state + step / 2 * k2, control, maths)
    k4 = slope(state + step * k3, control, maths)
    return state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def cart_slope(state: Any, force: Any, maths: Any) -> Any:
    """A pole on a cart of unit mass. The state is the position, the angle from below, and their rates."""
    _, angle, speed, spin = maths.unbind(state)
    s, c = maths.sin(angle), maths.cos(angle)
    inertia = 1 + POLE_MASS * s**2
    acceleration = (POLE_MASS * POLE_LENGTH * s * spin**2 + force + POLE_MASS * GRAVITY * c * s) / inertia
    torque = POLE_MASS * POLE_LENGTH * c * s * spin**2 + force * c + (1 + POLE_MASS) * GRAVITY * s
    return maths.stack([speed, spin, acceleration, -torque / (POLE_LENGTH * inertia)])


def cart_pole(steps: int = CART_STEPS) -> Workload:
    """Swing the pole up with the least effort, by multiple shooting in a Python loop."""
    upright, step = torch.tensor(UPRIGHT), CART_STEP * CART_STEPS / steps

    def defects(x: dict[str, Tensor]) -> list[Tensor]:
        found = [x["states"][0], x["states"][-1] - upright]
        for k in range(steps):
            found.append(runge_kutta(cart_slope, x["states"][k], x["forces"][k], step) - x["states"][k + 1])
        return found

    limits = {"lower": {"forces": -CART_FORCE}, "upper": {"forces": CART_FORCE}}
    x0 = {"states": torch.linspace(0, 1, steps + 1).outer(upright), "forces": torch.zeros(steps)}
    return Problem(lambda x: step * x["forces"].square().sum(), defects, **limits), x0, {}


def cart_pole_single_shooting() -> Workload:
    def distance_from_upright(forces: Tensor) -> Tensor:
        state = torch.zeros(4)
        for force in forces:
            state = runge_kutta(cart_slope, state, force, CART_STEP)
        return state - torch.tensor(UPRIGHT)

    problem = Problem(lambda u: CART_STEP * u.square().sum(), distance_from_upright, None, -CART_FORCE, CART_FORCE)
    return problem, torch.zeros(CART_STEPS), {}


CAR_STEPS, CAR_STEP, CAR_LIMITS, DESTINATION = 20, 0.15, [0.6, 2.0], [10.0, 0.0]
CONTROL_STEPS = 30
"""How many times the car plans again."""
OBSTACLES, CLEARANCE = [[3, 0.3], [6, -0.6], [8, 1.0]], 0.8


def car_slope(state: Any, control: Any, maths: Any) -> Any:
    _, _, heading, speed = maths.unbind(state)
    return maths.stack(
        [speed * maths.cos(heading), speed * maths.sin(heading), speed * maths.tan(control[0]), control[1]]
    )


def car_control() -> Workload:
    """One plan of a car that steers round three obstacles. The parameters are its present state."""
    obstacles, destination, limits = map(torch.tensor, (OBSTACLES, DESTINATION, CAR_LIMITS))

    def cost(x: dict[str, Tensor], present: Tensor) -> Tensor:
        errors = (x["states"][:, :2] - destination).square().sum() + x["states"][:, 3].square().sum()
        return 0.1 * errors + x["controls"].square().sum()

    def defects(x: dict[str, Tensor], present: Tensor) -> list[Tensor]:
        found = [x["states"][0] - present]
        for k in range(CAR_STEPS):
            found.append(runge_kutta(car_slope, x["states"][k], x["controls"][k], CAR_STEP) - x["states"][k + 1])
        return found

    def intrusions(x: dict[str, Tensor], present: Tensor) -> Tensor:
        return CLEARANCE**2 - (x["states"][1:, None, :2] - obstacles).square().sum(-1)

    present = torch.tensor([0.0, 0, 0, 1])
    x0 = {"states": present.repeat(CAR_STEPS + 1, 1), "controls": torch.zeros(CAR_STEPS, 2)}
    return Problem(cost, defects, intrusions, {"controls": -limits}, {"controls": limits}), x0, {"params": present}


DRONE_STEPS, DRONE_STEP, GRAVITY = 20, 0.1, 9.81


def drone_slope(state: Tensor, control: Tensor, _: Any) -> Tensor:
    """A quadrotor's position, velocity, Euler angles and body rates, under its extra thrust and three torques."""
    (roll, pitch, yaw), (p, q, r) = state[..., 6:9].unbind(-1), state[..., 9:].unbind(-1)
    ahead, aside, turn = roll.cos() * pitch.sin(), -roll.sin(), q * roll.sin() + r * roll.cos()
    up = [ahead * yaw.cos() - aside * yaw.sin(), ahead * yaw.sin() + aside * yaw.cos(), roll.cos() * pitch.cos()]
    acceleration = (GRAVITY + control[..., :1]) * torch.stack(up, -1) - torch.tensor([0, 0, GRAVITY])
    angles = torch.stack([p + turn * pitch.tan(), q * roll.cos() - r * roll.sin(), turn / pitch.cos()], -1)
    spin = control[..., 1:] + torch.stack([-q * r, p * r, 0 * r], -1)
    return torch.cat([state[..., 3:6], acceleration, angles, spin], -1)


def drone_control() -> Workload:
    """One plan of a quadrotor that flies to the origin. The parameters are its twelve present states."""

    def defects(x: dict[str, Tensor], present: Tensor) -> list[Tensor]:
        following = runge_kutta(drone_slope, x["states"][:-1], x["controls"], DRONE_STEP)
        return [x["states"][0] - present, following - x["states"][1:]]

    def cost(x: dict[str, Tensor], present: Tensor) -> Tensor:
        return x["states"].square().sum() + 0.1 * x["controls"].square().sum()

    present = functional.pad(torch.tensor([3.0, -2, 1, 0, 0, 0, 0, 0, 1]), (0, 3))
    x0 = {"states": present.repeat(DRONE_STEPS + 1, 1), "controls": torch.zeros(DRONE_STEPS, 4)}
    return Problem(cost, defects, None, {"controls": -3}, {"controls": 3}), x0, {"params": present}


def rows_with_one_infeasible(size: int = 32) -> Workload:
    """Rosen-Suzuki problems, one of which has limits that no point meets."""
    problem, x0, arguments = families.varied_rosen_suzuki(size)
    arguments["params"][size // 2] = -100
    return problem, x0, arguments


ARM_LINKS = [
    (0, 0.333, 0),
    (0, 0, -1),
    (0, 0.316, 1),
    (0.0825, 0, 1),
    (-0.0825, 0.384, -1),
    (0, 0, 1),
    (0.088, 0.107, 1),
]
"""Each link's length, its offset, and the sine of its twist, which is a multiple of a right angle."""
ARM_LOWER, ARM_UPPER = [-2.9, -1.76, -2.9, -3.07, -2.9, -0.02, -2.9], [2.9, 1.76, 2.9, -0.07, 2.9, 3.75, 2.9]


def hand_pose(angles: Any, maths: Any = torch) -> Any:
    pose = maths.eye(4)
    for angle, (length, offset, sine) in zip(maths.unbind(angles), ARM_LINKS, strict=True):
        cosine, joint = 1 - abs(sine), maths.eye(4)
        joint[0, 0], joint[0, 1] = maths.cos(angle), -maths.sin(angle)
        joint[1, 0], joint[1, 1] = maths.sin(angle), maths.cos(angle)
        joint[2, 3] = offset
        link = maths.tensor([[1.0, 0, 0, length], [0, cosine, -sine, 0], [0, sine, cosine, 0], [0, 0, 0, 1]])
        pose = pose @ link @ joint
    return pose


def pose_error(angles: Any, wanted: Any, maths: Any = torch) -> list[Any]:
    pose = hand_pose(angles, maths)
    turn = wanted[:3, :3].T @ pose[:3, :3]
    return [pose[:3, 3] - wanted[:3, 3], turn[2, 1] - turn[1, 2], turn[0, 2] - turn[2, 0], turn[1, 0] - turn[0, 1]]


def arm_poses(size: int = 256) -> Workload:
    """The seven joint angles nearest to the middle of their ranges that give the hand a reachable pose."""
    lower, upper = torch.tensor(ARM_LOWER), torch.tensor(ARM_UPPER)
    middle = (lower + upper) / 2
    torch.manual_seed(0)
    wanted = torch.stack([hand_pose(angles) for angles in middle + 0.6 * (upper - lower) * (torch.rand(size, 7) - 0.5)])
    problem = Problem(lambda angles, _: (angles - middle).square().sum(), pose_error, None, lower, upper)
    return problem, middle.expand(size, 7), {"params": wanted, "batched": True}


PLATE_POINTS, HEAT_PRICE, HEAT_LIMIT = 100, 1e-4, 30


def plate_profile() -> Tensor:
    places = torch.arange(1, PLATE_POINTS + 1) / (PLATE_POINTS + 1)
    return 0.5 + torch.outer(torch.sin(math.pi * places), torch.sin(2 * math.pi * places))


def heated_plate(spelling: str) -> Workload:
    """Heat a plate towards a profile. Its Laplacian is a ``"convolution"``, a ``"sparse"`` matrix, or ``"slices"``."""
    n, spacing, profile = PLATE_POINTS, 1 / (PLATE_POINTS + 1), plate_profile()
    kernel = torch.tensor([[[[0.0, -1, 0], [-1, 4, -1], [0, -1, 0]]]])
    neighbours = torch.ones(n - 1).diag(1)
    second_difference = (2 * torch.eye(n) - neighbours - neighbours.T).to_sparse()

    def sliced(y: Tensor) -> Tensor:
        framed = functional.pad(y, (1, 1, 1, 1))
        return 4 * y - framed[:-2, 1:-1] - framed[2:, 1:-1] - framed[1:-1, :-2] - framed[1:-1, 2:]

    laplacian = {
        "convolution": lambda y: functional.conv2d(y[None, None], kernel, padding=1)[0, 0],
        "sparse": lambda y: torch.sparse.mm(second_difference, y) + torch.sparse.mm(second_difference, y.T).T,
        "slices": sliced,
    }[spelling]

    def cost(x: dict[str, Tensor]) -> Tensor:
        return spacing**2 / 2 * ((x["temperature"] - profile).square().sum() + HEAT_PRICE * x["heat"].square().sum())

    def steady_state(x: dict[str, Tensor]) -> Tensor:
        return laplacian(x["temperature"]) / spacing**2 - x["heat"]

    problem = Problem(cost, steady_state, None, {"heat": -HEAT_LIMIT}, {"heat": HEAT_LIMIT})
    return problem, {"temperature": torch.zeros(n, n), "heat": torch.zeros(n, n)}, {}


GRID, LOADED_GRID = "case1354_pegase", "case118_ieee"


def power_grid(case: str = GRID) -> Workload:
    return *power_flow.load(case), {}


def load_cases(size: int = 128) -> Workload:
    """One grid under many loads. Each scales all the demands by 0.7 to 1.1, and then each one by up to a tenth."""
    grid, (plain, x0) = power_flow.read_grid(LOADED_GRID), power_flow.load(LOADED_GRID)
    random, demand = np.random.default_rng(0), np.concatenate([grid.demand.real, grid.demand.imag])
    factors = random.uniform(0.7, 1.1, (size, 1)) * np.tile(random.uniform(0.9, 1.1, (size, len(grid.demand))), 2)
    problem = Problem(
        lambda x, _: plain.objective(x),
        lambda x, extra_demand: torch.cat(list(plain.equality(x).values())) + extra_demand,
        lambda x, _: plain.inequality(x),
        plain.lower,
        plain.upper,
    )
    starts = {key: start.expand(size, -1) for key, start in x0.items()}
    return problem, starts, {"params": torch.tensor((factors - 1) * demand), "batched": True}


def complex_power_grid(case: str = GRID) -> Workload:
    """The same power flow, written with complex voltages."""
    grid, (plain, x0) = power_flow.read_grid(case), power_flow.load(case)
    ends, own, mutual, rating = map(torch.tensor, (grid.ends, grid.own_admittance, grid.mutual_admittance, grid.rating))
    demand, shunt, generator_bus = map(torch.tensor, (grid.demand, grid.shunt, grid.generator_bus))
    least, greatest = torch.tensor(grid.least_angle), torch.tensor(grid.greatest_angle)

    def flows(x: dict[str, Tensor]) -> Tensor:
        voltage = torch.polar(x["voltage"], x["angle"])[ends]
        return voltage * (own * voltage + mutual * voltage.flip(0)).conj()

    def balance(x: dict[str, Tensor]) -> list[Tensor]:
        taken = (demand + shunt.conj() * x["voltage"] ** 2).index_add(0, ends.flatten(), flows(x).flatten())
        mismatch = taken.index_add(0, generator_bus, -torch.complex(x["real"], x["reactive"]))
        return [mismatch.real, mismatch.imag]

    def limits(x: dict[str, Tensor]) -> list[Tensor]:
        power, difference = flows(x), x["angle"][ends[0]] - x["angle"][ends[1]]
        return [(power * power.conj()).real - rating**2, difference - greatest, least - difference]

    return Problem(plain.objective, balance, limits, plain.lower, plain.upper), x0, {}


def qp_layer(dtype: torch.dtype, size: int = 128, n: int = 50) -> Workload:
    """Dense quadratic programs, all of whose data want a gradient."""
    torch.manual_seed(0)
    factor, A, G, feasible = (
        torch.randn(size, rows, columns) for rows, columns in ((n, n), (n // 2, n), (n, n), (n, 1))
    )
    Q, q = factor @ factor.mT / n + 0.1 * torch.eye(n), torch.randn(size, n)
    b, h = (A @ feasible).squeeze(2), (G @ feasible).squeeze(2) + torch.rand(size, n)
    params = {name: data.to(dtype).requires_grad_() for name, data in zip("QqGhAb", (Q, q, G, h, A, b), strict=True)}
    problem = Problem(
        objective=lambda x, p: 0.5 * x @ p["Q"] @ x + p["q"] @ x,
        equality=lambda x, p: p["A"] @ x - p["b"],
        inequality=lambda x, p: p["G"] @ x - p["h"],
    )
    return problem, torch.zeros(size, n, dtype=dtype), {"params": params, "batched": True}


LEARNED_STEPS, LEARNED_STEP, LEARNED_TORQUE = 10, 0.1, 1.5


def learned_pendulum(activation: type[nn.Module]) -> nn.Sequential:
    """A network fitted to a pendulum's rates, from its angle, its velocity and the torque."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, 64), activation(), nn.Linear(64, 64), activation(), nn.Linear(64, 2))
    adam = torch.optim.Adam(network.parameters(), lr=1e-2)
    for _ in range(200):
        samples = 4 * torch.rand(128, 3) - 2
        angle, velocity, torque = samples.T
        rates = torch.stack([velocity, torque - 3 * angle.sin() - 0.1 * velocity], 1)
        adam.zero_grad()
        functional.mse_loss(network(samples), rates).backward()
        adam.step()
    return network


def learned_control(activation: type[nn.Module], size: int = 64) -> Workload:
    """Bring the learned pendulum to rest from many states."""
    network = learned_pendulum(activation)

    def defects(x: dict[str, Tensor], present: Tensor) -> Tensor:
        earlier = torch.cat([present[None], x["states"][:-1]])
        return earlier + LEARNED_STEP * network(torch.cat([earlier, x["torques"]], 1)) - x["states"]

    def cost(x: dict[str, Tensor], present: Tensor) -> Tensor:
        return x["states"].square().sum() + 0.1 * x["torques"].square().sum()

    starts = 2 * torch.rand(size, 2) - 1
    x0 = {"states": starts[:, None].repeat(1, LEARNED_STEPS, 1), "torques": torch.zeros(size, LEARNED_STEPS, 1)}
    problem = Problem(cost, defects, None, {"torques": -LEARNED_TORQUE}, {"torques": LEARNED_TORQUE})
    return problem, x0, {"params": starts, "batched": True}


def lasso(smooth: bool = False, n: int = 50, radius: float = 7) -> Workload:
    """Least squares within an L1 ball; ``smooth`` splits the weights into their positive and negative parts."""
    torch.manual_seed(0)
    features = torch.randn(80, n)
    targets = features[:, :5] @ torch.tensor([3, -2, 1.5, 1, -0.5]) + 0.3 * torch.randn(80)

    def error(weights: Tensor) -> Tensor:
        return functional.mse_loss(features @ weights, targets)

    if smooth:
        return Problem(lambda w: error(w[0] - w[1]), None, lambda w: w.sum() - radius, 0), torch.zeros(2, n), {}
    return Problem(error, inequality=lambda w: w.abs().sum() - radius), torch.zeros(n), {}


def minimax_fit(smooth: bool = False, terms: int = 9) -> Workload:
    """The polynomial nearest to a Runge function in the maximum norm; ``smooth`` gives the epigraph form."""
    places = torch.linspace(-1, 1, 201)
    basis, wanted = torch.vander(places, terms), 1 / (1 + 9 * places**2)
    if smooth:

        def excess(x: Tensor) -> list[Tensor]:
            error = basis @ x[:-1] - wanted
            return [error - x[-1], -error - x[-1]]

        return Problem(lambda x: x[-1], inequality=excess), torch.zeros(terms + 1), {}
    return Problem(lambda coefficients: (basis @ coefficients - wanted).abs().max()), torch.zeros(terms), {}


class FairTask:
    """A classifier whose mean score may differ between two groups by at most ``GAP``."""

    GAP, SAMPLES = 0.02, 5000

    def __init__(self) -> None:
        torch.manual_seed(0)
        self.features, self.group = torch.randn(self.SAMPLES, 20).float(), torch.rand(self.SAMPLES) < 0.4
        self.features[self.group, :3] += 0.8
        signal = self.features[:, :5].sum(1) + self.features[:, 5] * self.features[:, 6]
        self.labels = (signal + 1.5 * torch.randn(self.SAMPLES) > 1).float()

    def loss(self, network: nn.Module, rows: Any = ...) -> Tensor:
        fit = functional.binary_cross_entropy_with_logits(network(self.features[rows])[:, 0], self.labels[rows])
        return fit + 1e-3 * sum(weights.square().sum() for weights in network.parameters())

    def unfairness(self, network: nn.Module, rows: Any = ...) -> list[Tensor]:
        scores, group = network(self.features[rows])[:, 0].sigmoid(), self.group[rows]
        difference = scores[group].mean() - scores[~group].mean()
        return [difference - self.GAP, -difference - self.GAP]


def fair_network(width: int = 60, activation: type[nn.Module] = nn.Tanh) -> Workload:
    task = FairTask()
    layers = nn.Linear(20, width), activation(), nn.Linear(width, width), activation(), nn.Linear(width, 1)
    return Problem(task.loss, inequality=task.unfairness), nn.Sequential(*layers).float(), {}
