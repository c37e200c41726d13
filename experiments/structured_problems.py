"""Dense, low-rank, costly and three-dimensional problems as torch users write them, each with a peer.

Their spelling is the point: nothing is lifted or rewritten by hand, except for the peers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.optimize
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor, nn

from torchcon import Problem

FACTORS, HOLDING_LIMIT, RISK_LIMIT, TRADING_COST = 20, 0.02, 0.12, 0.005


class Work(NamedTuple):
    problem: Problem
    start: Any
    peer_name: str = ""
    peer: Callable[[], float] | None = None
    """It returns the objective that it reaches."""


def by_cvxpy(problem: Problem, start: Any, model: Callable[[], tuple[Any, list[Any]]], name: str = "Clarabel") -> Work:
    def run() -> float:
        objective, constraints = model()
        return float(cp.Problem(cp.Minimize(objective), constraints).solve(name.upper()))

    return Work(problem, start, name, run)


def by_scipy(problem: Problem, start: Tensor, method: str, **options: float) -> Work:
    def with_gradient(function: Any, sign: int = 1) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        def both(flat: np.ndarray) -> tuple[float, np.ndarray]:
            x = torch.tensor(flat, requires_grad=True)
            value = sign * function(x.view(start.shape))
            return value.item(), torch.autograd.grad(value, x)[0].numpy()

        return both

    def run() -> float:
        room, constraints = with_gradient(problem.inequality, -1), []
        if problem.inequality is not None:
            constraints = [{"type": "ineq", "fun": lambda x: room(x)[0], "jac": lambda x: room(x)[1]}]
        bounds = scipy.optimize.Bounds(problem.lower, math.inf if problem.upper is None else problem.upper)
        given = {"jac": True, "method": method, "bounds": bounds, "constraints": constraints, "options": options}
        return float(scipy.optimize.minimize(with_gradient(problem.objective), start.flatten().numpy(), **given).fun)

    return Work(problem, start, method, run)


class Market:
    """Expected returns, and a covariance of ``B B' + diag(d)`` whose first factor is the market itself."""

    def __init__(self, assets: int) -> None:
        self.random = np.random.default_rng(0)
        self.B = self.random.normal(0, 0.03, (assets, FACTORS))
        self.B[:, 0] = self.random.normal(0.15, 0.045, assets)
        self.d, self.mu = self.random.uniform(0.01, 0.09, assets), self.random.normal(0.06, 0.03, assets)
        self.tensors = tuple(map(torch.from_numpy, (self.B, self.d, self.mu)))
        self.even, self.w = torch.full((assets,), 1 / assets), cp.Variable(assets)

    def deviations(self) -> Any:
        return cp.hstack([self.B.T @ self.w, cp.multiply(np.sqrt(self.d), self.w)])

    def limits(self) -> list[Any]:
        return [cp.sum(self.w) == 1, self.w >= 0, self.w <= HOLDING_LIMIT]


def factor_portfolio(n: int = 2000) -> Work:
    market = Market(n)
    B, d, mu = market.tensors

    def utility(w: Tensor) -> Tensor:
        return -mu @ w + 5 * ((B.T @ w).square().sum() + (d * w * w).sum())

    def model() -> tuple[Any, list[Any]]:
        risk = cp.sum_squares(market.B.T @ market.w) + market.d @ cp.square(market.w)
        return 5 * risk - market.mu @ market.w, market.limits()

    return by_cvxpy(Problem(utility, lambda w: w.sum() - 1, None, 0, HOLDING_LIMIT), market.even, model)


def turnover_portfolio(n: int = 2000) -> Work:
    market = Market(n)
    B, d, mu = market.tensors

    def loss(w: Tensor) -> Tensor:
        return -mu @ w + TRADING_COST * (w - 1 / n).abs().sum()

    def excess_risk(w: Tensor) -> Tensor:
        return (B.T @ w).square().sum() + (d * w * w).sum() - RISK_LIMIT**2

    def model() -> tuple[Any, list[Any]]:
        objective = TRADING_COST * cp.norm1(market.w - 1 / n) - market.mu @ market.w
        return objective, [*market.limits(), cp.norm(market.deviations()) <= RISK_LIMIT]

    return by_cvxpy(Problem(loss, lambda w: w.sum() - 1, excess_risk, 0, HOLDING_LIMIT), market.even, model)


def tail_risk(n: int = 500, scenarios: int = 2000) -> Work:
    """The mean loss in the worst twentieth of the scenarios."""
    market, worst = Market(n), scenarios // 20
    shocks = market.random.standard_t(5, (scenarios, FACTORS)), market.random.normal(size=(scenarios, n))
    table = market.mu + shocks[0] @ market.B.T + shocks[1] * np.sqrt(market.d)
    returns, mu, w = torch.from_numpy(table), market.tensors[2], market.w
    problem = Problem(
        lambda w: (-returns @ w).topk(worst).values.mean(), lambda w: w.sum() - 1, lambda w: 0.08 - mu @ w, 0
    )
    limits = [cp.sum(w) == 1, w >= 0, market.mu @ w >= 0.08]
    return by_cvxpy(problem, market.even, lambda: (cp.sum_largest(-table @ w, worst) / worst, limits))


def topology(across: int = 30, down: int = 10) -> Work:
    """Half of a beam that is loaded in the middle, by the SIMP method. Each call solves a dense system."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    material, element = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / (1 - 0.3**2), np.zeros((8, 8))
    for point in corners / math.sqrt(3):
        slopes, strain = corners * (1 + point[::-1] * corners[:, ::-1]) / 2, np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2] = slopes[:, 0], slopes[:, 1], slopes[:, ::-1].ravel()
        element += strain.T @ material @ strain / 4
    cells, size = torch.cartesian_prod(torch.arange(across), torch.arange(down)), 2 * (across + 1) * (down + 1)
    nodes = (cells[:, :1] * (down + 1) + cells[:, 1:]) + torch.tensor([1, down + 2, down + 1, 0])
    unknowns = (2 * nodes.unsqueeze(2) + torch.arange(2)).flatten(1)
    places = unknowns.repeat_interleave(8, 1).flatten(), unknowns.repeat(1, 8).flatten()
    free = torch.tensor([each for each in range(size - 1) if each % 2 or each >= 2 * (down + 1)])
    blur = nn.functional.normalize((1.5 - torch.cdist(cells.double(), cells.double())).relu(), 1)
    load, stiffness = -(free == 1).double(), torch.from_numpy(element)

    def compliance(x: Tensor) -> Tensor:
        entries = (1e-6 + (blur @ x) ** 3)[:, None, None] * stiffness
        K = torch.zeros(size, size).index_put(places, entries.flatten(), accumulate=True)
        return load @ torch.linalg.solve(K[free][:, free], load)

    problem = Problem(compliance, None, lambda x: (blur @ x).mean() - 0.5, 0, 1)
    return by_scipy(problem, torch.full((len(cells),), 0.5), "SLSQP", maxiter=1000)


def gaussian_process(n: int = 300) -> Work:
    """Eight length scales, the signal's variance and the noise's."""
    X = torch.rand(n, 8)
    y = torch.sin(6 * X[:, 0]) + X[:, 1] * X[:, 2] + torch.randn(n) / 20

    def surprise(t: Tensor) -> Tensor:
        K = t[8] * torch.exp(-0.5 * torch.cdist(X / t[:8], X / t[:8]) ** 2) + t[9] * torch.eye(n)
        return -torch.distributions.MultivariateNormal(torch.zeros(n), scale_tril=torch.linalg.cholesky(K)).log_prob(y)

    return by_scipy(Problem(surprise, lower=[0.01] * 9 + [1e-5], upper=100), torch.ones(10), "L-BFGS-B")


def principal_components(n: int = 200, k: int = 10) -> Work:
    samples = torch.randn(1000, n) * torch.linspace(2, 0.2, n)
    C, start = samples.T @ samples / len(samples), torch.linalg.qr(torch.randn(n, k)).Q
    problem = Problem(lambda X: -(X.T @ C @ X).trace(), lambda X: X.T @ X - torch.eye(k))
    return Work(problem, start, "eigh", lambda: -float(torch.linalg.eigvalsh(C)[-k:].sum()))


def procrustes(n: int = 30) -> Work:
    A, rotation = torch.randn(200, n), torch.linalg.qr(torch.randn(n, n)).Q
    rotation[:, 0] *= rotation.det()
    B = A @ rotation + torch.randn(200, n) / 10
    problem = Problem(lambda X: (A @ X - B).square().sum(), lambda X: X.T @ X - torch.eye(n))
    least = (A.square().sum() + B.square().sum()).item
    return Work(problem, torch.eye(n), "svd", lambda: least() - 2 * float(torch.linalg.svdvals(A.T @ B).sum()))


def filter_design(taps: int = 64, delay: int = 24) -> Work:
    """The low-pass filter with the least leak, among those that are within 2% of a pure delay in the pass band."""
    w = torch.linspace(0, math.pi, 513)
    passed, stopped = w <= 0.2 * math.pi, w >= 0.28 * math.pi
    ideal = (-1j * delay * w[passed]).exp()
    problem = Problem(
        lambda h: torch.fft.rfft(h, 1024)[stopped].abs().max(),
        inequality=lambda h: (torch.fft.rfft(h, 1024)[passed] - ideal).abs() - 0.02,
    )

    def model() -> tuple[Any, list[Any]]:
        h, waves = cp.Variable(taps), np.exp(-1j * np.outer(w, np.arange(taps)))
        return cp.max(cp.abs(waves[stopped] @ h)), [cp.abs(waves[passed] @ h - ideal.numpy()) <= 0.02]

    return by_cvxpy(problem, 0.24 * torch.sinc(0.24 * (torch.arange(taps) - delay)), model)


def adversarial_example() -> Work:
    """The nearest image that a small convolutional network takes for another digit, in float32."""
    from sklearn.datasets import load_digits

    torch.set_default_dtype(torch.float32)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = nn.functional.interpolate(pixels.float().view(-1, 1, 8, 8) / 16, size=28, mode="bilinear")
    blocks = [each for pair in ((1, 8), (8, 16)) for each in (nn.Conv2d(*pair, 3), nn.ReLU(), nn.MaxPool2d(2))]
    net, image = nn.Sequential(*blocks, nn.Flatten(), nn.Linear(400, 10)), images[3:4]
    training = torch.optim.Adam(net.parameters(), 0.01)
    for rows in torch.randint(len(labels), (100, 32)):
        training.zero_grad()
        nn.functional.cross_entropy(net(images[rows]), labels[rows]).backward()
        training.step()
    first, second = net.eval().requires_grad_(False)(image)[0].topk(2).indices.tolist()

    def lead(z: Tensor) -> Tensor:
        scores = net(z)[0]
        return scores[first] - scores[second] + 0.1

    def dual_ascent() -> float:
        z, multiplier, least = image.clone().requires_grad_(), 0.0, math.inf
        descent = torch.optim.Adam([z], 0.01)
        for _ in range(600):
            descent.zero_grad()
            distance, excess = (z - image).square().sum(), lead(z)
            (distance + multiplier * excess).backward()
            least = min(least, distance.item()) if excess <= 0 else least
            descent.step()
            z.data.clamp_(0, 1)
            multiplier = max(multiplier + 0.003 * excess.item(), 0)
        return least

    return Work(Problem(lambda z: (z - image).square().sum(), None, lead, 0, 1), image, "Adam", dual_ascent)


def smoothing(noisy: Tensor, roughness: Callable[[Tensor], Any]) -> Work:
    problem = Problem(lambda x: (x - noisy).square().sum() + 0.1 * x.pow(4).sum() + roughness(x), lower=-0.3)
    return by_scipy(problem, torch.zeros_like(noisy), "L-BFGS-B", ftol=1e-13)


def volume_smoothing(side: int = 40) -> Work:
    return smoothing(torch.randn(side, side, side), lambda x: sum(x.diff(dim=d).square().sum() for d in range(3)))


def graph_smoothing(n: int = 100_000) -> Work:
    noisy, (i, j) = torch.randn(n), torch.randint(n, (2, 3 * n))
    return smoothing(noisy, lambda x: (x[i] - x[j]).square().sum())


def rocket(steps: int = 200) -> Work:
    """The highest flight, in SI units. The drag coefficient is a cubic spline in the Mach number."""
    knots = torch.linspace(0, 10, 100)
    table = 0.07 + 0.08 * torch.exp(-4 * (knots - 1.1) ** 2) + 0.02 * torch.tanh(knots - 1)
    pieces, line = torch.from_numpy(CubicSpline(knots, table).c), torch.linspace(0, 1, steps + 1)
    start = {"h": 5e4 * line, "v": 300 + 0 * line, "m": 1300 - 900 * line, "thrust": 22500 + 0 * line}
    start["time"] = torch.tensor(100.0)
    lower, upper = {"h": 0, "v": 0, "m": 400, "thrust": 0, "time": 1}, {"thrust": 45000, "time": 1000}

    def drag(mach: Tensor) -> Tensor:
        i = (torch.searchsorted(knots, mach) - 1).clamp(0, len(knots) - 2)
        d = mach - knots[i]
        return ((pieces[0, i] * d + pieces[1, i]) * d + pieces[2, i]) * d + pieces[3, i]

    def defects(x: dict[str, Any], drag: Any = drag, exp: Any = torch.exp) -> list[Any]:
        h, v, m, thrust, time = x.values()
        resistance = 0.6125 * exp(-h / 7200) * drag(v / 340) * v * v
        pairs = (h, v), (v, (thrust - resistance) / m - 9.81), (m, -thrust / 2060)
        trapezoids = [s[1:] - s[:-1] - time / steps / 2 * (rate[1:] + rate[:-1]) for s, rate in pairs]
        return [*trapezoids, h[0], v[0], m[0] - 1300]

    def ipopt() -> float:
        spline, model = ca.interpolant("drag", "bspline", [knots.tolist()], table.tolist()), ca.Opti()
        x = {name: model.variable(value.numel()) for name, value in start.items()}
        for name, own in x.items():
            model.set_initial(own, start[name].numpy())
            model.subject_to(model.bounded(lower[name], own, upper.get(name, math.inf)))
        model.subject_to(ca.vcat(defects(x, lambda mach: spline(mach.T).T, ca.exp)) == 0)
        model.minimize(-x["h"][-1])
        model.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, {"print_level": 0, "sb": "yes"})
        return float(model.solve().value(model.f))

    return Work(Problem(lambda x: -x["h"][-1], defects, None, lower, upper), start, "IPOPT", ipopt)


def nearest_correlation(n: int = 100) -> Work:
    noise = np.random.default_rng(0).uniform(-1, 1, (n, n))
    A = torch.from_numpy(noise + noise.T).div(2).fill_diagonal_(1)
    problem = Problem(
        lambda X: (X - A).square().sum(), lambda X: X.diagonal() - 1, lambda X: -torch.linalg.eigvalsh((X + X.T) / 2)
    )
    X = cp.Variable((n, n), PSD=True)
    return by_cvxpy(problem, torch.eye(n), lambda: (cp.sum_squares(X - A.numpy()), [cp.diag(X) == 1]), "SCS")


def lyapunov(n: int = 20) -> Work:
    """The smallest quadratic function that proves three linear systems stable at once."""
    systems = np.random.default_rng(0).normal(size=(3, n, n)) / math.sqrt(n) - 1.6 * np.eye(n)
    A, P = torch.from_numpy(systems), cp.Variable((n, n), PSD=True)

    def inequalities(X: Tensor) -> list[Tensor]:
        P = (X + X.T) / 2
        return [-torch.linalg.eigvalsh(P)[0], torch.linalg.eigvalsh(A.mT @ P + P @ A)[:, -1] + 1]

    def model() -> tuple[Any, list[Any]]:
        return cp.trace(P), [each.T @ P + P @ each << -np.eye(n) for each in systems]

    return by_cvxpy(Problem(torch.trace, inequality=inequalities), torch.eye(n), model)


WORKS: list[tuple[Callable[..., Work], tuple[int, ...]]] = [
    (factor_portfolio, ()),
    (factor_portfolio, (20_000,)),
    (factor_portfolio, (200_000,)),
    (turnover_portfolio, ()),
    (turnover_portfolio, (20_000,)),
    (tail_risk, ()),
    (topology, ()),
    (gaussian_process, ()),
    (principal_components, ()),
    (procrustes, ()),
    (filter_design, ()),
    (adversarial_example, ()),
    (volume_smoothing, ()),
    (volume_smoothing, (86,)),
    (graph_smoothing, ()),
    (graph_smoothing, (1_000_000,)),
    (rocket, ()),
    (nearest_correlation, ()),
    (nearest_correlation, (300,)),
    (lyapunov, ()),
]
