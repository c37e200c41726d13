"""These files were saved by the release at commit 8581b0c. They must open, whole, in every later one."""

import sys
from pathlib import Path

import pytest
import torch

import torchcon
from tests.truth import close, vector

HERE, HS71 = Path(__file__).parent, torchcon.problems.get("hs71")


@pytest.fixture(scope="module")
def objects():
    return torch.load(HERE / "objects.pt", weights_only=False)


def test_results_and_a_run_folder():
    results = torch.load(HERE / "results.pt")
    for result in (results["single"], torchcon.load(HERE / "format_2")):
        assert result.success and len(result.history["objective"]) == result.iterations and "CONVERGED" in repr(result)
        close(result.x, HS71.solution)
        assert torchcon.solve(HS71.problem, result.x, warm_start=result).iterations <= 2
    close(results["batch"].row(0).x, [0.6, 0.8])


def test_every_solver_keeps_its_options_and_solves_like_a_new_one(objects):
    problem = torchcon.Problem(lambda x: (x - 1).square().sum(), equality=lambda x: x.sum() - 1)
    for name, solver in objects["methods"].items():
        new = torchcon.METHODS[name](max_iterations=77)
        assert repr(solver) == repr(new)
        assert solver(problem, vector(0, 0)).x.equal(new(problem, vector(0, 0)).x)


def test_a_prepared_solver_a_grid_and_a_multistart(objects):
    close(objects["prepared"](HS71.x0).x, HS71.solution)
    close(torchcon.solve(*objects["grid"]).objective, 2178.1, 1e-4)
    close(objects["multistart"].best.x, HS71.solution)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="The file holds bytecode.")
def test_a_prepared_solver_with_lambdas():
    prepared = torch.load(HERE / "lambdas_python_3_11.pt", weights_only=False)
    close(prepared(vector(0, 0), params=vector(3, 4)).x, [0.6, 0.8])


@pytest.mark.parametrize("is_whole", [False, True])
def test_training_goes_on_from_a_checkpoint(is_whole, objects):
    """The point of the unit disc that is nearest to (3, 4) has the multiplier 4."""
    saved, criterion = torch.load(HERE / "checkpoint.pt"), torchcon.ConstrainedLoss()
    criterion.load_state_dict(saved["criterion"])
    criterion, weights = objects["criterion"] if is_whole else criterion, torch.nn.Parameter(saved["weights"])
    (optimiser := torch.optim.Adam([weights])).load_state_dict(saved["optimiser"])
    for _ in range(5):
        optimiser.zero_grad()
        criterion((weights - torch.tensor([3.0, 4])).square().sum(), inequality=weights @ weights - 1).backward()
        optimiser.step()
    close(criterion.ineq_multipliers, 4, 0.05)
    close(weights.detach(), [0.6, 0.8], 0.02)
