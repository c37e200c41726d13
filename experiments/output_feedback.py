"""Static output feedback: a nonconvex problem with matrix inequalities.

    python experiments/output_feedback.py [FIGURE]

Three masses hang in a row on springs, with no damping. A motor pushes the first, and only that mass's position and the
speeds of the first two are measured. The gain K minimises the mean quadratic cost, which a Lyapunov matrix P bounds.
"""

import sys

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchcon

STIFFNESS = torch.tensor([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]], dtype=torch.float64)
EYE = torch.eye(6, dtype=torch.float64)
A = torch.cat([EYE[3:], torch.cat([-STIFFNESS, 0 * STIFFNESS], 1)])
B, C = EYE[:, 3:4], EYE[[0, 3, 4]]


def closed_loop(gain: Tensor) -> Tensor:
    return A + B @ gain @ C


def matrices(v: dict[str, Tensor]) -> dict[str, Tensor]:
    P, F, control = (v["P"] + v["P"].T) / 2, closed_loop(v["K"]), v["K"] @ C
    return {"positive": P, "decrease": -(F.T @ P + P @ F) - EYE - control.T @ control}


def design() -> torchcon.Result:
    problem = torchcon.Problem(lambda v: v["P"].trace(), semidefinite=matrices)
    return torchcon.solve(problem, {"P": EYE, "K": torch.zeros(1, 3, dtype=torch.float64)})


def draw(result: torchcon.Result, path: str) -> None:
    figure, (poles, motion, margin) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    times = torch.linspace(0, 40, 400, dtype=torch.float64)
    for label, system in (("no control", A), ("output feedback", closed_loop(result.x["K"]))):
        values = torch.linalg.eigvals(system)
        poles.plot(values.real, values.imag, "x", label=label)
        motion.plot(times, torch.linalg.matrix_exp(times[:, None, None] * system)[:, 2, 2], label=label)
    poles.axvline(0, color="grey", linewidth=0.5)
    poles.set(title="Poles", xlabel="real part", ylabel="imaginary part")
    motion.set(title="The last mass, released from 1", xlabel="time", ylabel="position")
    poles.legend(loc="center left")
    margin.plot(result.history["iteration"], result.history["least_eigenvalue"], "k.-")
    margin.set_yscale("symlog", linthresh=1e-8)
    margin.set(title="The least eigenvalue of the inequalities", xlabel="iteration", yticks=[-1, -1e-4, 0, 1e-4])
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    print(found := design())
    draw(found, sys.argv[1] if len(sys.argv) > 1 else "output_feedback.png")
