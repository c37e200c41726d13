import torch
from hypothesis import given

from tests.truth import close, randoms, seeds
from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.linalg import compiled_ldl
from torchcon.linalg.kkt import factorise_kkt


def system(seed, batch=6, n=5, m=2):
    random = randoms(seed)
    hessian = random(batch, n, n)
    return hessian + hessian.mT, random(batch, m, n), random(batch, n), random(batch, m)


@given(seeds)
def test_regularisation_makes_the_reduced_hessian_definite_and_leaves_the_other_rows(seed):
    hessian, jacobian, a, b = system(seed)
    hessian[::2] += 20 * torch.eye(5)
    found = factorise_kkt(hessian, jacobian, 0 * a, 0 * b)
    null = torch.linalg.svd(jacobian).Vh[:, 2:]
    least = torch.linalg.eigvalsh(null @ hessian @ null.mT)[:, 0]
    assert (least + found.primal_regularisation > 0).all() and torch.equal(found.primal_regularisation == 0, least > 0)
    dx, dy = found.solve(a, b)
    close(
        (hessian @ dx[..., None] + jacobian.mT @ dy[..., None])[..., 0] + found.primal_regularisation[:, None] * dx,
        a,
        1e-10,
    )
    close((jacobian @ dx[..., None])[..., 0], b, 1e-10)


@given(seeds)
def test_dependent_constraints_and_a_nan_row(seed):
    hessian, jacobian, a, b = system(seed)
    hessian = hessian @ hessian + torch.eye(5)
    expected = factorise_kkt(hessian, jacobian, 0 * a, 0 * b).solve(a, b)[0]
    jacobian, b = (torch.cat([each, 0.3 * each[:, :1] - 1.7 * each[:, 1:]], 1) for each in (jacobian, b))
    hessian[0] = torch.nan
    dx, dy = factorise_kkt(hessian, jacobian, 0 * a, 0 * b).solve(a, b)
    close(dx[1:], expected[1:], 1e-5)
    assert dy[1:].abs().max() < 1e4


def test_a_zero_pivot_in_one_row_of_a_sparse_batch_leaves_the_others_alone():
    """In the first row, the Hessian cancels the static regularisation exactly."""
    ones = torch.ones(3, 2, 2, dtype=torch.float64)
    pattern = Pattern(*ones[0].nonzero().T, (2, 2))
    hessian = torch.stack([-compiled_ldl.STATIC_REGULARISATION * torch.eye(2).double(), *(torch.eye(2).double(),) * 2])
    matrices = (SparseMatrix(each.flatten(1), pattern) for each in (hessian, ones))
    found = factorise_kkt(*matrices, 0 * ones[:, 0], 0 * ones[:, 0])
    assert (found.primal_regularisation[1:] == 0).all()
    close(found.solve(0 * ones[:, 0], ones[:, 0])[0][1:], torch.full((2, 2), 0.5))
