"""Look-ups in constant tables."""

import pytest
import scipy.interpolate
import torch

from tests.truth import close, randoms, vector
from torchcon import Problem, solve
from torchcon.model.build import build_model

KNOTS = torch.linspace(0, 3, 101, dtype=torch.float64)
PIECES, GRID = torch.from_numpy(scipy.interpolate.CubicSpline(KNOTS, (KNOTS - 1) ** 3 - KNOTS).c), randoms(0)(9, 9)


def spline(x, index):
    i = (index - 1).clamp(0, 99)
    return sum(PIECES[3 - power, i] * (x - KNOTS[i]) ** power for power in range(4))


LOOK_UPS = {
    "searchsorted": lambda x: spline(x, torch.searchsorted(KNOTS, x)),
    "bucketize": lambda x: spline(x, torch.bucketize(x, KNOTS, right=True)),
    "two indices": lambda x: x * x * GRID[(2 * x).long(), -x.long() - 1],
}


@pytest.mark.parametrize("codegen", [True, False])
@pytest.mark.parametrize("name", LOOK_UPS)
def test_a_look_up_has_a_diagonal_jacobian(name, codegen):
    start = torch.cat([KNOTS[[0, 7]], vector(0.4, 1.77, 2.9)])
    model, x = build_model(Problem(equality=LOOK_UPS[name]), start, codegen=codegen)
    point = model.stored_as("sparse").linearize(x)
    assert len(point.jacobian.pattern.rows) == len(start)
    close(point.constraints[0], LOOK_UPS[name](start), 1e-12)
    close(point.dense_jacobian[0], torch.autograd.functional.jacobian(LOOK_UPS[name], start), 1e-12)


@pytest.mark.parametrize("name", ["searchsorted", "bucketize"])
def test_only_a_table_whose_pieces_do_not_meet_is_said_to_jump(name):
    smooth = solve(Problem(lambda x: LOOK_UPS[name](x).sum(), lower=1, upper=3), [2.5])
    assert smooth.success and "jumps" not in smooth.message
    close(smooth.x, [1 + 3**-0.5])
    stepped = solve(Problem(lambda x: (x - 1.51).square().sum() + KNOTS[torch.bucketize(x, KNOTS)].sum()), [1.515])
    assert "jumps" in stepped.message
