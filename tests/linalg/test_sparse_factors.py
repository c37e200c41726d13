"""The compiled factorisations and their careful fallbacks, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, strategies

from tests.truth import close, seeds
from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.linalg import compiled_ldl, kkt
from torchcon.linalg.compiled_kkt import assemble_compiled
from torchcon.linalg.sparse_kkt import assemble_for_qdldl


def as_sparse(matrices):
    places = torch.from_numpy(matrices[0]).nonzero().T
    return SparseMatrix(torch.from_numpy(matrices)[:, places[0], places[1]], Pattern(*places, matrices.shape[1:]))


@pytest.mark.parametrize("assemble", [assemble_compiled, assemble_for_qdldl])
@given(seeds, strategies.sampled_from([(40, 0.1), (300, 1.0), (330, 0.06), (500, 0.03)]))
def test_one_substitution_solves_and_the_pivots_give_the_inertia(assemble, seed, form):
    (size, density), random = form, np.random.default_rng(seed)
    matrix = np.tril(random.normal(size=(size, size)) * (random.random((size, size)) < density), -1)
    matrix[-1, :-1] = 1  # A dense row.
    matrix += matrix.T
    signs, right = random.choice([-1.0, 1.0], size), random.normal(size=size)
    matrix += np.diag(signs * (1 + np.abs(matrix).sum(1)))
    both, n = np.stack([matrix, -2 * matrix]), size // 2
    hessian, jacobian = as_sparse(both[:, :n, :n]), as_sparse(both[:, n:, :n])
    both[:, n:, n:] *= np.eye(size - n)
    diagonal = torch.from_numpy(both.diagonal(0, 1, 2) * (np.arange(size) >= n))
    factors = assemble(hessian, jacobian, None).factorise(diagonal)
    assert (len(compiled_ldl.analyse_kkt(hessian.pattern, jacobian.pattern)[0].supernodes.firsts) > 0) == (size > 40)
    for row in (0, 1):
        truth, alone = np.linalg.solve(both[row], right), factors.take(torch.tensor([row]))
        close(factors.solve(torch.from_numpy(right).expand(2, -1), refine=False)[row], truth, 1e-10)
        close(alone.solve(torch.from_numpy(right)[None])[0], truth, 1e-10)
        assert alone.negative == (np.linalg.eigvalsh(both[row]) < 0).sum()


def second_differences(n):
    """Many eigenvalues of J J' lie below the static regularisation. The solution is planted."""
    jacobian = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n)).tocoo()
    x = np.sin(np.linspace(0, 40, n))
    return jacobian, x - np.polyval(np.polyfit(np.arange(n), x, 1), np.arange(n))


def graded(n):
    """A dense Jacobian with singular values from 1 to 1e-6. The solution is planted, mostly along the least."""
    random, m = np.random.default_rng(0), n // 2
    left, right = (np.linalg.qr(random.normal(size=(rows, m)))[0] for rows in (m, n))
    values = np.logspace(0, -6, m)
    return scipy.sparse.coo_array(left * values @ right.T), right @ (1e-6 / values)


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize(("make", "n", "accuracy"), [(second_differences, 20_000, 1e-5), (graded, 160, 1e-3)])
def test_careful_factors_solve_what_refinement_cannot(make, n, accuracy, is_compiled):
    """They are in double-double arithmetic on the compiled path, and otherwise pivoted."""
    jacobian, x = make(n)
    every, places = torch.arange(n), (torch.from_numpy(each).long() for each in (jacobian.row, jacobian.col))
    hessian = SparseMatrix(torch.ones(1, n).double(), Pattern(every, every, (n, n), is_compiled))
    constraints = SparseMatrix(torch.from_numpy(jacobian.data)[None], Pattern(*places, jacobian.shape, is_compiled))
    right = torch.from_numpy(jacobian @ x)[None]
    system = kkt.factorise_kkt(hessian, constraints, 0 * hessian.values, 0 * right)
    close(system.solve(0 * hessian.values, right)[0][0], x, accuracy)
    assert (system.solve(0 * hessian.values, right, refine=False)[0][0] - torch.from_numpy(x)).abs().max() > 0.1
