"""Second derivatives, forward mode and ``torch.func`` around a solve, against closed forms and differences."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck

from tests.truth import close, randoms, vector
from torchcon import GradientWarning, Problem, Status, prepare, solve

BALL = Problem(lambda x, p: (x - p).square().sum(), inequality=lambda x, p: x @ x - 1)
P = vector(3, -4, 1)


def projected(p, **options):
    return solve(BALL, torch.zeros(3, dtype=p.dtype), params=p, **options).x


def truth(p):
    return p / (p @ p).sqrt().clamp_min(1)


def by_capture(p):
    scale = torch.ones(3, dtype=p.dtype)  # A constant that is made inside the transform.
    return solve(Problem(lambda x: (scale * (x - p)).square().sum(), None, lambda x: x @ x - 1), 0 * P).x


def as_dual(function):
    def tangent(p):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(p, p.flip(0)))).tangent

    return tangent


def first_entry(function):
    return lambda p: function(p)[0]


TRANSFORMS = {
    "grad": lambda f: func.grad(first_entry(f)),
    "jacrev": func.jacrev,
    "jacfwd": func.jacfwd,
    "dual tensors": as_dual,
    "hessian": func.hessian,
    "reverse over reverse": lambda f: func.jacrev(func.jacrev(f)),
    "reverse over forward": lambda f: func.jacrev(func.jacfwd(f)),
    "forward over forward": lambda f: func.jacfwd(func.jacfwd(f)),
    "third order": lambda f: func.jacrev(func.hessian(first_entry(f))),
    "vmap": lambda f: lambda p: func.vmap(f, in_dims=1)(torch.stack([p, p / 9, 2 - p], 1)),
    "vmap of vmap": lambda f: lambda p: func.vmap(func.vmap(f))(p + randoms(0)(2, 4, 3)),
    "vmap of jacrev": lambda f: lambda p: func.vmap(func.jacrev(f))(torch.stack([p, p / 9])),
    "grad of vmap": lambda f: func.grad(lambda p: func.vmap(f)(torch.stack([p, p / 9]))[:, 0].sum()),
    "vectorised jacobian": lambda f: lambda p: functional.jacobian(f, p, vectorize=True),
    "create_graph": lambda f: lambda p: functional.hessian(first_entry(f), p),
}


@pytest.mark.parametrize("function", [projected, by_capture, lambda p: projected(p, codegen=False)])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_against_the_closed_form(name, function):
    close(TRANSFORMS[name](function)(P), TRANSFORMS[name](truth)(P))


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_every_output_of_a_batch_with_a_moving_bound_passes_gradgradcheck(unit):
    def outputs(p, upper):
        problem = Problem(
            lambda x, p: (x / unit - p).square().sum() + (x / unit).exp().sum(),
            lambda x, p: (x[0] + x[1]) / unit - p[0].sin(),
            lambda x, p: [(x[:2] / unit).square().sum() - 1, x[0] / unit - 9],
            upper=upper * unit,
        )
        found = solve(problem, torch.full_like(p, 0.3 * unit), params=p, batched=True, tol=1e-12)
        multipliers = found.eq_multipliers, found.ineq_multipliers[0], found.upper_multipliers * unit
        return found.x / unit, found.objective, *multipliers

    inputs = vector([3, -4, 9], [0.5, 1, 0]).requires_grad_(), vector(5, 5, 0.5).requires_grad_()
    assert gradgradcheck(outputs, inputs, eps=1e-4, fast_mode=True)
    assert gradcheck(outputs, inputs, eps=1e-4, fast_mode=True, check_forward_ad=True, check_batched_grad=True)


def test_a_mapped_result_has_a_status_for_each_problem_and_a_prepared_solver_is_mapped_too():
    prepared = prepare(Problem(lambda x, p: x.sum(), lambda x, p: x @ x - p), vector(1, 2), params=vector(1))
    status = func.vmap(lambda p: prepared(vector(1, 2), params=p).status)(vector([2], [-1]))
    assert status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    with pytest.warns(GradientWarning, match="did not converge"):
        assert func.grad(lambda p: prepared(vector(1, 2), params=p).x.sum())(vector(-1)) == 0


def test_a_constraint_that_is_written_twice_and_a_solution_that_is_not_unique():
    twice = Problem(BALL.objective, lambda x, p: [x @ x - 1, 2 * x @ x - 2])
    close(func.hessian(lambda p: solve(twice, P / 3, params=p).x)(P), func.hessian(truth)(P))
    with pytest.warns(GradientWarning, match="no unique"):
        assert not func.jacrev(lambda p: solve(Problem(lambda x, p: (x - p).sum() ** 2), P, params=p).x)(P).any()


def test_what_has_no_higher_derivatives_is_refused():
    p, state = P.clone().requires_grad_(), {"weight": 1.0}
    sparse = solve(Problem(lambda x, p: (x - p).square().sum() + 3 * x.abs().sum()), P, params=p).x
    with pytest.raises(RuntimeError, match="At a kink"):
        torch.autograd.grad(sparse.sum(), p, create_graph=True)
    x = solve(Problem(lambda x, p: (x - p).square().sum() + state["weight"] * x @ x), P, params=p).x
    state["weight"] = 2.0
    with pytest.raises(RuntimeError, match="changed since the solve"):
        torch.autograd.grad(x.sum(), p, create_graph=True)
    with pytest.raises(RuntimeError, match="map over the bounds"):
        func.vmap(lambda upper: solve(Problem(lambda x: -x.sum(), upper=upper), P).x)(P)
