"""``solve`` on a network under a fairness limit, in the time that minibatch Adam with dual ascent takes.

python experiments/full_batch_training.py
"""

import argparse
import copy
import time
from pathlib import Path

import torch
import workloads
from speed import peak_megabytes
from torch import nn

import torchcon
from torchcon.lab.tables import markdown

STEPS, BATCH_SIZE, LEARNING_RATE, DUAL_RATE = 1000, 512, 3e-3, 0.1
SHARE = 0.9
"""Our time limit is this share of Adam's time, since a solve that is cut short takes a little longer to finish."""


def train_with_adam(task: workloads.FairTask, network: nn.Module, steps: int) -> nn.Module:
    network, multipliers = copy.deepcopy(network), torch.zeros(2)
    adam = torch.optim.Adam(network.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for _ in range(steps):
        rows = torch.randint(task.SAMPLES, (BATCH_SIZE,))
        excess = torch.stack(task.unfairness(network, rows))
        adam.zero_grad()
        (task.loss(network, rows) + multipliers @ excess).backward()
        adam.step()
        schedule.step()
        multipliers = (multipliers + DUAL_RATE * excess.detach()).clamp_min(0)
    return network


def compare(width: int, activation: type[nn.Module], steps: int = STEPS) -> dict[str, str]:
    task, (problem, network, _) = workloads.FairTask(), workloads.fair_network(width, activation)
    started = time.perf_counter()
    trained = train_with_adam(task, network, steps)
    seconds = time.perf_counter() - started
    started = time.perf_counter()
    torchcon.solve(problem, network, time_limit=SHARE * seconds).load_into(network)
    row = {"network": f"{activation.__name__}, width {width}"}
    for name, each, spent in (("our", network, time.perf_counter() - started), ("Adam's", trained, seconds)):
        row[f"{name} seconds"] = f"{spent:.1f}"
        row[f"{name} loss"] = f"{task.loss(each).item():.3f}"
        row[f"{name} gap"] = f"{max(task.unfairness(each)).item() + task.GAP:.4f}"
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--widths", type=int, nargs="+", default=[44, 100, 212])
    parser.add_argument("--output", type=Path, default=Path("outputs/full_batch_training.md"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    compare(max(arguments.widths), nn.Tanh, STEPS // 10)  # Neither contender pays for loading its code.
    rows = [compare(width, activation) for activation in (nn.Tanh, nn.ReLU) for width in arguments.widths]
    text = f"{markdown(rows)}\n\nThe peak memory is {peak_megabytes():.0f} MB.\n"
    print(text)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(text)
