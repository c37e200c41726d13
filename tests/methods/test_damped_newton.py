"""Square systems, against planted roots."""

import pytest
import torch
from hypothesis import given, settings

from tests.truth import close, randoms, seeds
from torchcon import Problem, Status, solve
from torchcon.methods.damped_newton import DampedNewton


@settings(max_examples=5)
@given(seeds)
def test_its_steps_do_not_depend_on_how_the_equations_are_mixed(seed):
    """Undamped Newton diverges on an arctangent from so far off."""
    random = randoms(seed)
    root, mix = random(6), torch.linalg.qr(random(6, 6)).Q * torch.logspace(0, 2, 6, dtype=torch.float64)
    plain, mixed = (
        DampedNewton()(Problem(None, lambda x, own=own: own @ (x - root).atan()), root + 4)
        for own in (torch.eye(6, dtype=torch.float64), mix)
    )
    assert plain.success and mixed.success and plain.history["step_size"][0] < 0.5
    close(mixed.x, root)
    close(mixed.history["step_size"][:3], plain.history["step_size"][:3], 1e-4)


@pytest.mark.parametrize("codegen", [True, False])
def test_it_leaves_fixed_variables_and_finds_the_multipliers(codegen):
    problem = Problem(lambda x: x.sum(), lambda x: x[1:].square() - x[0], None, [4.0, 0, 0], [4.0, 9, 9])
    result = DampedNewton(codegen=codegen)(problem, torch.tensor([4.0, 1, 7], dtype=torch.float64))
    assert result.success
    close(result.x, [4, 2, 2])
    close(result.eq_multipliers, [-0.25, -0.25])


def test_a_large_square_system_without_a_root_is_still_called_infeasible():
    result = solve(Problem(None, lambda x: x.square() + 1 + 0.1 * x.roll(1)), torch.ones(300, dtype=torch.float64))
    assert result.status == Status.INFEASIBLE and "damped_newton" in result.message
    close(result.x, torch.full((300,), -0.05), 1e-3)
