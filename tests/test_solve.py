"""The public contract of ``solve``."""

import numpy as np
import pytest
import torch

import torchcon
from tests.truth import close, kkt_error, vector
from torchcon import Problem, Status, solve
from torchcon.problems import get

HS71 = get("hs71")
PROJECTION = Problem(lambda x, p: (x - p).square().sum(), inequality=lambda x, p: x.square().sum() - 1)


def test_a_solver_is_a_module_and_equals_solve():
    solver = torchcon.SafeguardedALM(gamma=2.0, tol=1e-6)
    assert isinstance(solver, torch.nn.Module)
    results = [
        solver(HS71.problem, HS71.x0),
        solve(HS71.problem, HS71.x0, method=solver),
        solve(HS71.problem, HS71.x0, method="safeguarded_alm", gamma=2.0, tol=1e-6),
    ]
    assert all(torch.equal(result.x, results[0].x) for result in results)


def test_result_has_the_published_multipliers_of_hs71():
    result = solve(HS71.problem, HS71.x0)
    assert result.status is Status.CONVERGED and result.success is True
    close(result.x, HS71.solution)
    close(result.eq_multipliers, [0.1614686])
    close(result.ineq_multipliers, [0.5522937])
    close(result.lower_multipliers, [1.0878712, 0, 0, 0])
    assert kkt_error(HS71.problem, result) <= 1e-8
    assert "CONVERGED" in repr(result) and len(repr(result).splitlines()) < 16


def test_dict_variables_and_nested_constraints_keep_their_structure():
    problem = Problem(
        lambda x: (x["w"] - 1).square().sum() + x["b"].square(),
        equality=lambda x: {"trace": x["w"].trace() - 1, "rest": [x["w"][0, 1:]]},
        inequality=lambda x: (1 - x["b"], x["w"] - 3),
        upper={"w": torch.tensor([[9.0, 9.0], [0.25, 9.0]])},
    )
    result = solve(problem, {"w": np.zeros((2, 2)), "b": 0})
    close(result.x["w"], [[0.5, 0], [0.25, 0.5]])
    close(result.eq_multipliers["trace"], 1)
    close(result.eq_multipliers["rest"][0], [2])
    close(result.ineq_multipliers[0], 2)
    close(result.ineq_multipliers[1], [[0, 0], [0, 0]])
    close(result.upper_multipliers["w"], [[0, 0], [1.5, 0]])


@pytest.mark.parametrize("x0", [[3, 4], np.array([3, 4], dtype=np.float32), torch.tensor([3, 4])])
def test_plain_starts_become_float64(x0):
    result = solve(PROJECTION, x0, params=[0.0, 2.0])
    assert result.x.dtype == torch.float64
    close(result.x, [0, 1])


def test_float32_stays_float32():
    result = solve(HS71.problem, HS71.x0.float())
    assert result.success and result.x.dtype == result.eq_multipliers.dtype == torch.float32
    close(result.x, HS71.solution, 1e-3)


def test_every_part_of_a_problem_is_optional():
    assert solve(Problem(), [1.0]).success
    result = solve(Problem(equality=lambda x: x.square().sum() - 4), [1.0, 1.0])
    close(result.x.norm(), 2)


def test_a_nan_row_harms_no_other():
    targets = vector([3, 4], [torch.nan, 1], [0.1, 0.2])
    result = solve(PROJECTION, torch.zeros_like(targets), params=targets, batched=True)
    assert result.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert result.success.tolist() == [True, False, True]
    close(result.x[[0, 2]], [[0.6, 0.8], [0.1, 0.2]])
    close(result.ineq_multipliers[[0, 2]], [4, 0])
    assert "1 NON_FINITE" in repr(result)
    assert result.history["objective"].shape == (3, result.iterations.max())


def test_rows_may_have_their_own_bounds():
    problem = Problem(lambda x: x.sum(), lower=vector([1], [2], [3]))
    close(solve(problem, torch.full((3, 2), 5.0).double(), batched=True).x, [[1, 1], [2, 2], [3, 3]])


def test_warm_start_reuses_the_multipliers():
    cold = solve(HS71.problem, HS71.x0, method="safeguarded_alm")
    assert solve(HS71.problem, cold.x, method="safeguarded_alm", warm_start=cold).iterations == 0
    assert solve(HS71.problem, HS71.x0, method="safeguarded_alm", warm_start=cold).iterations < cold.iterations


def test_callback_sees_each_iteration_and_can_stop():
    seen = []
    result = solve(HS71.problem, HS71.x0, callback=lambda progress: seen.append(progress) or progress.iteration == 2)
    assert result.status is Status.INTERRUPTED and [progress.iteration for progress in seen] == [1, 2]
    assert torch.equal(result.x, seen[-1].x)
    close(result.history["objective"], [HS71.problem.objective(progress.x) for progress in seen], 1e-14)


@pytest.mark.parametrize("view", [torch.Tensor.detach, torch.Tensor.numpy, torch.Tensor.long])
def test_a_callback_may_return_the_array_that_it_filled(view):
    latest = torch.zeros_like(HS71.x0)
    assert solve(HS71.problem, HS71.x0, callback=lambda progress: view(latest.copy_(progress.x))).success
    close(latest, HS71.solution, 1e-4)


def test_limits_give_their_status_and_the_best_point():
    example = get("rosen_suzuki")
    result = solve(example.problem, example.x0, method="safeguarded_alm", max_iterations=3)
    assert result.status is Status.MAX_ITERATIONS and result.iterations == 3 and "max_iterations" in result.message
    close(result.x, example.solution, 0.01)
    assert solve(example.problem, example.x0, time_limit=1e-9).status is Status.TIME_LIMIT


def test_the_solve_leaves_its_input_and_global_state_alone():
    x0 = torch.tensor([[1.0, 0], [5, 0], [5, 0], [1, 0]], dtype=torch.float64, requires_grad=True)[:, 0]
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    with torch.inference_mode():
        assert solve(HS71.problem, x0).success
    assert x0.tolist() == [1, 5, 5, 1]
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (torch.get_default_dtype(), torch.get_num_threads())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda():
    result = solve(HS71.problem, HS71.x0.cuda())
    assert result.x.is_cuda
    close(result.x.cpu(), HS71.solution)


def test_a_new_method_gets_the_whole_loop():
    class GradientDescent(torchcon.Solver):
        rate: float = 0.25

        def init(self, model, x):
            return torchcon.State(model.linearize(x), model.first_multipliers())

        def step(self, model, state):
            return state.replace(point=model.linearize(state.point.x - self.rate * state.point.gradient))

    result = GradientDescent(tol=1e-3)(Problem(lambda x: x.square().sum()), vector([1], [1e-2]), batched=True)
    assert result.iterations.tolist() == [11, 5]  # The gradient 2 x halves at each step.
    assert result.method == ["gradient_descent"] * 2


def test_iterates_that_run_away_are_said_to_diverge():
    # Here a pure Newton step takes x to -x^3.
    result = solve(Problem(lambda x: (1 + x @ x) ** 0.5), [2.0], method="newton_kkt", as_printed=True)
    assert result.status is Status.STALLED and "diverge" in result.message
