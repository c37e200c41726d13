"""The hooks of the augmented Lagrangian methods, options as tensors, and unrolled iterations."""

import copy
import pickle
import runpy
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import given
from torch import nn
from torch.autograd import gradcheck

import torchcon
from tests.truth import close, planted, randoms, seeds, vector
from torchcon import InteriorPoint, OutsideClassError, Problem, SafeguardedALM, StandardALM, Subproblem, problems, solve

NAMES = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "variants.py"))
VARIANTS = [NAMES[name] for name in ("GrowingSafeguard", "Nonmonotone", "PenaltiesByConstraint", "Exponential")]
PLANE = Problem(lambda x: x.square().sum(), equality=lambda x: x.sum() - 1)


class Proximal(SafeguardedALM):
    def subproblem(self, model, state, u):
        rho = state.penalty.unsqueeze(1)
        return super().subproblem(model, state, u).plus(lambda x, c: (x - state.point.x).square() / (2 * rho))


class DescentAscent(torchcon.Solver):
    rate: float = 0.2

    def init(self, model, x):
        return torchcon.State(model.linearize(x), model.first_multipliers())

    @torch.enable_grad()
    def step(self, model, state):
        gradient = model.lagrangian_gradient(state.point, state.multipliers)
        point = model.linearize(model.project(state.point.x - self.rate * gradient))
        return state.replace(point=point, multipliers=model.signed(state.multipliers + self.rate * point.constraints))


@pytest.mark.parametrize("variant", [*VARIANTS, Proximal])
@given(seeds)
def test_each_variant_finds_a_planted_solution_in_every_row(variant, seed):
    truth = planted(seed)
    starts = truth.x0 + 0.1 * randoms(seed)(3, len(truth.x0))
    result = variant(tol=1e-7)(truth.problem, starts, batched=True)
    assert result.success.all()
    close(result.x, truth.x.expand(3, -1), 1e-5)


@pytest.mark.parametrize("inner", ["newton", "lbfgs", "newton_cg"])
def test_terms_that_are_written_out_give_the_method_itself(inner):
    class WrittenOut(SafeguardedALM):
        def subproblem(self, model, state, u):
            rho = state.penalties
            return Subproblem(model).plus(lambda x, c: (model.signed(u + rho * c).square() - u * u) / (2 * rho))

    example = problems.get("rosen_suzuki")
    options = {"as_printed": True, "max_iterations": 3, "inner": inner}
    ours, theirs = (each(**options)(example.problem, example.x0).history for each in (WrittenOut, SafeguardedALM))
    for column in ("x", "multipliers", "penalty", "dual_value"):
        close(ours[column], theirs[column], 1e-5)


@pytest.mark.parametrize("variant", [Proximal, NAMES["PenaltiesByConstraint"]])
@pytest.mark.parametrize("inner", ["lbfgs", "newton_cg"])
def test_a_variant_without_matrices(variant, inner):
    target = randoms(0)(20_000)
    problem = Problem(lambda x: (x - target).square().sum(), lambda x: x.mean() - 1)
    result = variant(inner=inner, tol=1e-6)(problem, 0 * target)
    assert result.success and "matrix-free" in result.notes
    close(result.x, target - target.mean() + 1, 1e-4)


def test_only_the_violated_constraint_gets_a_greater_penalty():
    class Shown(NAMES["PenaltiesByConstraint"]):
        def report(self, model, state):
            return {"each": state.penalties, "half": 0.5, "true": model.users_multipliers(state.multipliers)}

    problem = Problem(lambda x: 1e3 * (x - 3).square().sum(), inequality=lambda x: x - vector(1, 9))
    history = Shown(rho0=0.1)(problem, [0, 0]).history
    assert (history["each"][:, 1] == 0.1).all() and history["each"][-1, 0] > 1 and (history["half"] == 0.5).all()
    close(history["true"], history["multipliers"], 1e-12)


@pytest.mark.parametrize("inner", [partial(torch.optim.SGD, lr=0.04, momentum=0.5), torch.optim.LBFGS])
def test_an_optimiser_of_torch_as_the_inner_minimiser(inner):
    problem = Problem(PLANE.objective, PLANE.equality, upper=vector(0.25, 9))
    result = SafeguardedALM(inner=inner, tol=1e-5)(problem, randoms(0)(2, 2), batched=True)
    assert result.success.all()
    close(result.x, [[0.25, 0.75]] * 2, 1e-4)


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        ({"next_penalty": lambda self, model, state, new: state.penalty[:, None, None]}, "next_penalty must return"),
        ({"subproblem": lambda self, model, state, u: u}, "must return a torchcon.Subproblem"),
        ({"report": lambda self, model, state: {"a": torch.ones(5)}}, "an entry for each row"),
        ({"init": lambda self, model, x: SafeguardedALM.init(self, model, x).with_fields(a=1)}, "The field a"),
    ],
)
def test_a_hook_that_returns_the_wrong_thing_is_named(hook, message):
    with pytest.raises((TypeError, ValueError), match=message):
        type("Wrong", (SafeguardedALM,), hook)()(PLANE, [0, 0])


def test_a_default_is_overridden_without_an_annotation():
    class Slow(SafeguardedALM):
        gamma = 2.0
        rho0 = nn.Parameter(torch.tensor(3.0))

    assert (Slow().gamma, Slow(gamma=3).gamma, SafeguardedALM().gamma) == (2, 3, 10)
    assert dict(Slow().named_parameters()) == {"rho0": 3} and Slow().rho0 is not Slow().rho0


def test_options_that_are_tensors_behave_as_in_any_module():
    solver = SafeguardedALM(rho0=nn.Parameter(torch.tensor(2.0)), gamma=torch.tensor(5.0), tol=torch.tensor(1e-6))
    assert [name for name, _ in solver.named_parameters()] == ["rho0"]
    assert solver.double().rho0.dtype == solver.gamma.dtype == torch.float64
    solver.load_state_dict(solver.state_dict() | {"rho0": torch.tensor(4.0)})
    plain = SafeguardedALM(rho0=4, gamma=5, tol=float(solver.tol))(PLANE, [0, 0])
    for each in (solver, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert each(PLANE, [0, 0]).history["x"].equal(plain.history["x"])
    close(torchcon.prepare(PLANE, [0, 0], mu0=torch.tensor(0.5), method="interior_point")([0, 0]).x, [0.5, 0.5])
    solver.rho0.data.fill_(-1)
    with pytest.raises(ValueError, match="rho0 must be"):
        solver(PLANE, [0, 0])


def test_hooks_fire_under_prepare_without_a_new_analysis():
    calls, seen, x0 = [], [], vector(0, 0)
    solver = InteriorPoint(codegen=True)
    prepared = torchcon.prepare(PLANE, x0, method=solver)
    solver.register_forward_pre_hook(lambda *_: calls.append(1))
    solver.register_forward_hook(lambda module, arguments, result: seen.append(result))
    kept = prepared._preparation._kept
    assert [prepared(x0), prepared(x0)] == seen and len(calls) == 2 and prepared._preparation._kept is kept


def test_a_step_of_ones_own_has_the_gradient_of_the_same_steps_by_hand():
    rate, x, y = nn.Parameter(vector(0.2)[0]), vector(1, 0.5).requires_grad_(), 0
    result, start = DescentAscent(rate=rate, max_iterations=5, unroll=True)(PLANE, x), x
    for _ in range(5):
        x = x - rate * (2 * x + y)
        y = y + rate * (x.sum() - 1)
    ours, theirs = (torch.autograd.grad(each[0] + 2 * each[1], [rate, start]) for each in (result.last_x, x))
    close(torch.cat([ours[0][None], ours[1]]), torch.cat([theirs[0][None], theirs[1]]), 1e-12)
    assert not DescentAscent(rate=rate, max_iterations=5)(PLANE, start).last_x.requires_grad


def test_the_iterates_on_a_line_have_their_closed_form():
    """The error of the multiplier falls by 1 + rho in each iteration."""
    rho = nn.Parameter(vector(3)[0])
    result = StandardALM(rho0=rho, tau=0.9, max_iterations=3, unroll=True)(PLANE, [0, 0])
    close(result.history["feasibility"], (1 + rho) ** -vector(1, 2, 3))
    close(torch.autograd.grad(result.history["feasibility"][1], rho, retain_graph=True)[0], -2 / 4**3)
    close(torch.autograd.grad(result.feasibility, rho)[0], -3 / 4**4)


@pytest.mark.parametrize("kind", [StandardALM, SafeguardedALM, Proximal, NAMES["Exponential"]])
def test_unrolled_iterates_against_differences(kind):
    """The second row starts at its solution, and so leaves the batch at once."""

    def iterates(rho0, gamma, x0, p, upper, weight):
        problem = Problem(
            lambda x, p: weight * (x - p).square().sum() + (x - p).pow(4).sum(),
            lambda x, p: x[0] * x[1] - p[2],
            lambda x, p: x[:2].square().sum() - 2,
            upper=upper,
        )
        params, x0 = torch.stack([p, vector(0, 0, 0)]), torch.stack([x0, vector(0, 0, 0)])
        solver = kind(rho0=rho0, gamma=gamma, tau=0.01, max_iterations=3, unroll=True, tol=1e-11)
        result = solver(problem, x0, params=params, batched=True)
        return result.last_x[0], result.history["multipliers"][0]

    inputs = [vector(*each).requires_grad_() for each in ([2], [3], [1, 0.5, 0], [2, 1, 0.7], [9, 9, 0.2], [1.5])]
    assert gradcheck(iterates, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", sorted(torchcon.METHODS.keys() - {"standard_alm", "safeguarded_alm"}))
def test_the_other_methods_refuse_to_be_unrolled(name):
    with pytest.raises(OutsideClassError, match=f"{name} cannot be unrolled"):
        solve(PLANE, [0, 0], method=name, unroll=True)


def test_a_misspelt_hook_or_default_gets_a_warning():
    with pytest.warns(UserWarning, match="Did you mean next_penalty"):
        type("Mine", (SafeguardedALM,), {"next_penalti": lambda *_: 1.0})
    with pytest.warns(UserWarning, match="Did you mean gamma"):
        type("Mine", (SafeguardedALM,), {"gama": 100.0})


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"next_penalty": lambda self, model, state, new: state.V / state.V}, "NaN or not positive"),
        ({"step": lambda self, model, state: None}, "must return a State"),
        ({"step": lambda self, model, state: state.replace(multipliers=state.V)}, r"shape \[1, 2\]"),
        ({"step": lambda self, model, state: state.with_fields(memory=state.V)}, "has a field memory"),
    ],
)
def test_a_mistake_in_a_hook_is_named(hooks, message):
    example = problems.get("hs71")
    with pytest.raises((TypeError, ValueError), match=message):
        type("Mine", (SafeguardedALM,), hooks)()(example.problem, example.x0)


@pytest.mark.parametrize(
    ("options", "create_graph", "message"),
    [({}, True, "first derivatives only"), ({"max_inner_iterations": 2}, False, "short of its minimiser")],
)
def test_an_unrolled_solve_refuses_a_derivative_that_would_be_wrong(options, create_graph, message):
    example, rho0 = problems.get("hs71"), torch.nn.Parameter(torch.tensor(0.3))
    x = SafeguardedALM(rho0=rho0, max_iterations=4, unroll=True, **options)(example.problem, example.x0).last_x
    with pytest.raises(RuntimeError, match=message):
        torch.autograd.grad(x.sum(), rho0, create_graph=create_graph)


def test_learnt_settings_load_into_a_solver_with_plain_defaults():
    solver = SafeguardedALM()
    solver.load_state_dict(SafeguardedALM(rho0=torch.nn.Parameter(torch.tensor(3.0))).state_dict())
    assert solver.rho0 == 3 and list(solver.state_dict()) == ["rho0"]
