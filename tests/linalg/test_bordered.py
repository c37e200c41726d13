"""Sparse KKT systems with a dense block, against dense linear algebra."""

import pytest
import torch

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.linalg.bordered import find_border
from torchcon.linalg.kkt import assemble_sparse


def stored(matrices, is_compiled):
    rows, columns = matrices[0].nonzero().T
    return SparseMatrix(matrices[:, rows, columns], Pattern(rows, columns, tuple(matrices.shape[1:]), is_compiled))


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("shape", [(120, 400), (400, 120)])
def test_it_solves_and_counts_like_a_dense_matrix(shape, is_masked, is_compiled):
    torch.manual_seed(0)
    m, n = (each + 50 for each in shape)
    jacobian = torch.randn(2, m, n, dtype=torch.float64) * torch.eye(m, n).flip(0, 1)
    jacobian[:, : shape[0], : shape[1]] = torch.randn(2, *shape)
    hessian = torch.diag_embed(torch.randn(2, n - 1, dtype=torch.float64), 1)
    hessian = hessian + hessian.mT + torch.diag_embed(torch.randn(2, n))
    diagonal = torch.cat([torch.rand(2, n), -0.1 - torch.rand(2, m)], 1).double()
    keep = torch.rand(2, n + m) > 0.1 * is_masked
    H, J = stored(hessian, is_compiled), stored(jacobian, is_compiled)
    assert len(find_border(H.pattern, J.pattern).unknowns) == min(shape)

    whole = torch.cat([torch.cat([hessian, jacobian.mT], 2), torch.nn.functional.pad(jacobian, (0, m))], 1)
    whole = whole * keep[:, None] * keep[:, :, None] + torch.diag_embed(diagonal)
    factors, right = assemble_sparse(H, J, keep if is_masked else None).factorise(diagonal), torch.randn_like(diagonal)
    assert factors.negative.tolist() == (torch.linalg.eigvalsh(whole) < 0).sum(1).tolist()
    expected = torch.linalg.solve(whole, right)
    assert torch.allclose(factors.solve(right), expected, rtol=1e-6, atol=1e-7)
    assert torch.allclose(factors.take(torch.tensor([1])).solve(right[1:]), expected[1:], rtol=1e-6, atol=1e-7)
