"""Look-ups in constant tables."""

import pytest
import scipy.interpolate
import torch

from tests.truth import close, randoms, vector
from torchcon import Problem, solve
from torchcon.model.build import build_model

KNOTS = torch.linspace(0, 3, 101, dtype=torch.float64)
PIECES, GRID = torch.from_numpy(scipy.interpolate.CubicSpline(KNOTS, (KNOTS - 1) ** 3 - KNOTS).c), randoms(0)(9, 9)
LONG, ROWS, VOLUME = randoms(1)(100_000).sort().values, GRID[:5].sort().values, randoms(2)(1, 1, 4, 5, 6)


def sampled(table, coordinates, **options):
    grid = torch.stack(coordinates, 1).view(*[1] * len(coordinates), -1, len(coordinates))
    return torch.nn.functional.grid_sample(table, grid, align_corners=False, **options).flatten()


def spline(x, index):
    i = (index - 1).clamp(0, 99)
    return sum(PIECES[3 - power, i] * (x - KNOTS[i]) ** power for power in range(4))


LOOK_UPS = {
    "searchsorted": lambda x: spline(x, torch.searchsorted(KNOTS, x)),
    "bucketize": lambda x: spline(x, torch.bucketize(x, KNOTS, right=True)),
    "two indices": lambda x: x * x * GRID[(2 * x).long(), -x.long() - 1],
    "a long table": lambda x: x * LONG[torch.searchsorted(LONG, x - 1, right=True).clamp_max(len(LONG) - 1)],
    "a table for each entry": lambda x: x * ROWS.gather(1, torch.searchsorted(ROWS, x[:, None] - 1).clamp_max(8))[:, 0],
    "a constant index": lambda x: x * LONG[(0 * x).long() + 7],
    "an image": lambda x: sampled(GRID[None, None], [x / 2 - 0.9, x.sin()], mode="bicubic"),
    "a volume": lambda x: sampled(VOLUME, [x / 2 - 0.9, x.sin(), x * x - 1.2]),
    "a volume with a border": lambda x: sampled(VOLUME, [x - 1.3, x.cos(), x / 7], padding_mode="border"),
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


def test_a_look_up_costs_the_logarithm_of_its_length_in_every_row_of_a_batch():
    """Each row finds where a piecewise linear function takes its own value."""
    knots = torch.linspace(0, 3, 100_001, dtype=torch.float64)
    table, wanted = knots.exp(), torch.linspace(1.5, 19, 200, dtype=torch.float64)[:, None]

    def excess(x, value):
        i = torch.searchsorted(knots, x).clamp(1, len(knots) - 1)
        return table[i - 1].lerp(table[i], (x - knots[i - 1]) / (knots[i] - knots[i - 1])) - value

    result = solve(Problem(None, excess, lower=0, upper=3), torch.ones_like(wanted), params=wanted, batched=True)
    assert result.success.all() and int(result.notes.partition("graph of ")[2].split()[0]) < 200
    close(result.x, wanted.log())
