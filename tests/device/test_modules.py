"""Modules as variables, and ``ConstrainedLoss``, against the CPU."""

import copy

import pytest
import torch

from tests.device.chosen import DEVICE, IS_REAL
from tests.truth import close, randoms
from torchcon import ConstrainedLoss, Problem, solve
from torchcon.problems import families, training


@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_module_as_the_variables(codegen):
    torch.manual_seed(0)
    first, found = torch.nn.Linear(3, 1).double(), []
    for device in ("cpu", DEVICE):
        module, data = copy.deepcopy(first).to(device), randoms(0)(20, 4).to(device)
        problem = Problem(
            lambda net, data=data: (net(data[:, :3]) - data[:, 3:]).square().mean(), lambda net: net.weight.sum() - 1
        )
        result = solve(problem, module, codegen=codegen)
        result.load_into(module)
        assert result.success
        found.append(module.weight.detach().cpu())
    close(*found)


@pytest.mark.parametrize("options", [{}, {"method": "pi"}, {"accumulation": 2}, {"samples": 8}])
def test_constrained_loss_takes_the_steps_that_it_takes_on_the_cpu(options):
    """The indices come from the CPU, as a data loader gives them."""
    found = []
    for device in ("cpu", DEVICE):
        weights, criterion = torch.zeros(8, dtype=torch.float64).to(device).requires_grad_(), ConstrainedLoss(**options)
        for step in range(12):
            index = torch.arange(4) + 4 * (step % 2)
            own = {"index": index} if "samples" in options else {}
            total = criterion((weights - 1).square().sum(), inequality=weights[index.to(device)] - 0.1, **own)
            weights = (weights - 0.1 * torch.autograd.grad(total, weights)[0]).detach().requires_grad_()
        assert criterion.multipliers.device == weights.device and criterion.multipliers.any()
        found.append(torch.cat([weights.detach(), criterion.multipliers.flatten()]).cpu())
    close(*found)


def test_the_shipped_problems_are_made_on_the_default_device():
    on_cpu = families.varied_hs71(3)[2]["params"]
    with torch.device(DEVICE):
        problem, x0, arguments = families.varied_hs71(3)
        indices = next(training.Fairness().batches(0))
        assert indices.device == DEVICE and solve(problem, x0, **arguments).success.all()
    close(arguments["params"].cpu(), on_cpu)


@pytest.mark.skipif(not IS_REAL, reason="Only CUDA can compile a step, and raise where the host would wait.")
@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_masked_training_step_never_waits_for_the_device(is_compiled):
    values, found = 1 + randoms(0)(45, 3), []
    for device in ("cpu", DEVICE):
        criterion, batches = ConstrainedLoss(), values.to(device).requires_grad_()

        def step(batch, criterion=criterion):
            return criterion(batch[0], inequality=batch[1:], inequality_mask=batch[1:] < 2)

        run = torch.compile(step, fullgraph=True) if is_compiled and device != "cpu" else step
        run(batches[0].clone())
        torch.cuda.set_sync_debug_mode("error")
        try:
            for row in range(1, len(batches)):
                run(batches[row].clone()).backward()
        finally:
            torch.cuda.set_sync_debug_mode("default")
        found.append(torch.cat([criterion.multipliers, batches.grad.flatten()]).cpu())
    close(*found)
