import scipy.optimize
import torch
from hypothesis import given

from tests.truth import close, randoms, seeds, vector
from torchcon.inner.quadratic_program import QuadraticProgram


def program(hessian, gradient, jacobian, constants, equalities, reach, weight):
    box, is_equality = torch.full_like(gradient, reach), torch.arange(constants.shape[1]) < equalities
    return QuadraticProgram(
        hessian, gradient, jacobian, constants, is_equality, -box, box, torch.full_like(box[:, 0], weight)
    )


@given(seeds)
def test_planted_solutions(seed):
    random = randoms(seed)
    root, jacobian, step = random(5, 6, 6), random(5, 8, 6), random(5, 6).clamp(-1, 1)
    active = torch.arange(8) < 3
    hessian, multipliers = root @ root.mT + 0.1 * torch.eye(6), random(5, 8).abs() * active
    gradient = -(hessian @ step[..., None] + jacobian.mT @ multipliers[..., None])[..., 0] - step * (step.abs() == 1)
    constants = -(jacobian @ step[..., None])[..., 0] - 1.0 * ~active
    close(program(hessian, gradient, jacobian, constants, 1, 1.0, 1e4).solve().step, step, 1e-7)


@given(seeds)
def test_linear_programs_agree_with_linprog(seed):
    random = randoms(seed)
    gradient, jacobian, constants = random(3, 5), random(3, 9, 5), -random(3, 9).abs()
    found = program(torch.zeros(3, 5, 5).double(), gradient, jacobian, constants, 0, 2.0, 1e4).solve()
    for row in range(3):
        peer = scipy.optimize.linprog(gradient[row], jacobian[row], -constants[row], bounds=(-2, 2))
        close(found.step[row], peer.x, 1e-8)
        close(found.multipliers[row], -peer.ineqlin.marginals, 1e-7)


def test_inconsistent_constraints_give_way():
    # d = 1 and d <= -1 cost the same anywhere between, so the objective (d - 1/2)^2 / 2 decides.
    found = program(vector([[1]]), vector([-0.5]), vector([[1], [1]]), vector([-1, 1]), 1, 5.0, 10.0).solve()
    close(found.step, [[0.5]])
    close(found.multipliers, [[-10, 10]])
