"""Which methods get the variables divided by their sizes."""

import pytest

from torchcon import Problem, SafeguardedALM, Solver, solve
from torchcon.driver.state import State


def small(x):
    return (x / 4.7e-9 - 1).square().sum()


class Records(Solver):
    """It stays where it is, and shows what it was given."""

    def init(self, model, x):
        return State(model.linearize(x), model.first_multipliers())

    def step(self, model, state):
        return state

    def report(self, model, state):
        return {"own": state.point.x[:, 0]}


class RecordsALM(SafeguardedALM):
    def report(self, model, state):
        return {"own": state.point.x[:, 0]}


class SizedRecords(Records):
    scales_variables = True


def test_which_methods_see_sized_variables():
    def seen(solver, **given):
        return float(solve(Problem(small), [1e-9], method=solver, **given).history["own"][0])

    assert seen(Records(max_iterations=1)) == 1e-9
    assert seen(SizedRecords(max_iterations=1)) == 1
    assert seen(SizedRecords(max_iterations=1), x_scale=4e-9) == 0.25
    assert seen(RecordsALM()) == pytest.approx(4.7)
    assert seen(RecordsALM(scaling=False)) == pytest.approx(4.7e-9, abs=0)
    assert seen(RecordsALM(as_printed=True)) == pytest.approx(4.7e-9, abs=0)
