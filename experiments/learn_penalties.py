"""Learns a penalty schedule by differentiating through the augmented Lagrangian method.

    python experiments/learn_penalties.py

The problem is to minimise a signal's total variation, subject to its being equal to noisy data. The method is stopped
after a few iterations, which is the iterative regularisation of Osher, Burger, Goldfarb, Xu and Yin (2005): penalties
that are too small leave the signal flat, and those that are too large bring back the noise.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn

from torchcon import ALMState, Model, Problem, Solver, StandardALM
from torchcon.lab.plots import panels, plain_ticks, save
from torchcon.lab.tables import markdown

POINTS, ITERATIONS, SMOOTHING = 32, 4, 0.01
OPTIONS = {"as_printed": True, "max_iterations": ITERATIONS}
DENOISING = Problem(lambda x, data: (x.diff().square() + SMOOTHING**2).sqrt().sum(), lambda x, data: x - data)


class Scheduled(StandardALM):
    """Each penalty has its own level, and follows its own power of V, which tells of the noise."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.log_levels = nn.Parameter(torch.full((ITERATIONS,), self.rho0, dtype=torch.float64).log())
        self.powers = nn.Parameter(torch.zeros(ITERATIONS, dtype=torch.float64))

    def init(self, model: Model, x: Tensor) -> ALMState:
        return super().init(model, x).replace(penalty=self.log_levels[0].exp().expand(len(x)))

    def next_penalty(self, model: Model, state: ALMState, new: ALMState) -> Tensor:
        k = new.k.clamp_max(ITERATIONS - 1)
        return self.log_levels[k].exp() * new.V ** self.powers[k]


class Geometric(StandardALM):
    """The penalty is multiplied by the same factor in each iteration. With a factor of 1 it is fixed."""

    factor: float = 1.0

    def next_penalty(self, model: Model, state: ALMState, new: ALMState) -> Tensor:
        return self.factor * state.penalty


def family(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Signals with about three jumps, and their data, whose noise is between 0.03 and 0.3."""
    generator = torch.Generator().manual_seed(seed)
    heights, noise = torch.randn(2, count, POINTS, generator=generator, dtype=torch.float64)
    places = torch.rand(count, POINTS, generator=generator, dtype=torch.float64)
    signals = (heights * (places < 3 / POINTS)).cumsum(1)
    return signals, signals + 0.03 * 10 ** torch.rand(count, 1, generator=generator, dtype=torch.float64) * noise


def error(solver: Solver, signals: Tensor, data: Tensor) -> Tensor:
    """The geometric mean over the problems of the last iterate's squared error, over that of the data."""
    x = solver(DENOISING, data, params=data, batched=True).last_x
    return ((x - signals).square().sum(1) / (data - signals).square().sum(1)).log().mean().exp()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--grid", type=int, default=17, help="how many first penalties the rivals try")
    parser.add_argument("--problems", type=int, default=256, help="how many are held out")
    parser.add_argument("--figure", type=Path, default=Path("outputs/learn_penalties.png"))
    arguments = parser.parse_args()

    torch.set_num_threads(1)
    learnt, losses = Scheduled(unroll=True, **OPTIONS), []
    optimiser = torch.optim.Adam(learnt.parameters(), 0.2, (0.8, 0.9))
    rates = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
    for step in range(arguments.steps):
        optimiser.zero_grad()
        (loss := error(learnt, *family(32, seed=1 + step))).backward()
        optimiser.step()
        rates.step()
        losses.append(loss.item())

    # The rivals are tuned on the held-out problems themselves, which favours them.
    held_out, levels = family(arguments.problems, seed=0), torch.logspace(-0.8, 0.8, arguments.grid).tolist()
    with torch.no_grad():
        ours = error(learnt, *held_out).item()
        rivals = {
            factor: [error(Geometric(rho0=level, factor=factor, **OPTIONS), *held_out).item() for level in levels]
            for factor in (0.5, 1, 2)
        }
    errors = {"best fixed": min(rivals[1]), "best geometric": min(map(min, rivals.values())), "learnt": ours}
    print(markdown({"schedule": name, "error on held-out problems": f"{each:.3f}"} for name, each in errors.items()))

    figure, ((left, right),) = panels(1, 2, width=5, height=3.4, sharey=True)
    left.plot(losses)
    left.set(xlabel="step of Adam, on 32 new problems", ylabel="squared error over that of the data", ylim=(0.2, 1))
    for factor, own in rivals.items():
        right.plot(levels, own, ".-", label="fixed" if factor == 1 else f"times {factor:g} in each iteration")
    right.axhline(ours, color="black", ls="--", label="learnt")
    right.set(xlabel="first penalty, on the held-out problems", xscale="log")
    plain_ticks(right.xaxis)
    right.legend(frameon=False, fontsize=8)
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
