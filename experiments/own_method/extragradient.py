"""A new method in the user's own folder. From this folder, sweep it, or draw its convergence:

python -m torchcon.run --config-dir conf -m method=extragradient problem=hs42,hs35 method.rate=0.02,0.05,0.1
python extragradient.py
"""

from torch import Tensor

import torchcon
from torchcon import Model, State
from torchcon.lab.plots import panels, save
from torchcon.problems import get


class Extragradient(torchcon.Solver):
    """Korpelevich's method on the Lagrangian: look one step ahead, then step with the slopes found there."""

    max_iterations: int = 5000
    rate: float = 0.05

    def init(self, model: Model, x: Tensor) -> State:
        return State(model.linearize(x), model.first_multipliers())

    def step(self, model: Model, state: State) -> State:
        return self.move(model, state, self.move(model, state, state))

    def move(self, model: Model, start: State, slopes: State) -> State:
        gradient = model.lagrangian_gradient(slopes.point, slopes.multipliers)
        point = model.linearize(model.project(start.point.x - self.rate * gradient))
        multipliers = model.signed(start.multipliers + self.rate * slopes.point.constraints)
        return start.replace(point=point, multipliers=multipliers)


if __name__ == "__main__":
    from pathlib import Path

    example = get("hs42")
    figure, ((axis,),) = panels(1, 1, width=6)
    for rate in (0.02, 0.05, 0.1):
        history = Extragradient(rate=rate, tol=1e-6)(example.problem, example.x0).history
        axis.semilogy(
            history["iteration"], history["feasibility"].maximum(history["stationarity"]), label=f"rate {rate}"
        )
    axis.set(xlabel="iteration", ylabel="KKT residual")
    axis.legend(frameon=False)
    save(figure, Path("outputs/extragradient.png"))
