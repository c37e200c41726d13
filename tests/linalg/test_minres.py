"""MINRES against direct solves."""

import torch
from hypothesis import given

from tests.truth import close, randoms, seeds
from torchcon.batch.tensors import times
from torchcon.linalg.minres import minres


def indefinite(random, eigenvalues):
    basis = torch.linalg.qr(random(*eigenvalues.shape, eigenvalues.shape[1])).Q
    return basis @ torch.diag_embed(eigenvalues) @ basis.mT


@given(seeds)
def test_each_row_is_solved_whatever_the_size_of_the_others(seed):
    random = randoms(seed)
    draws, sizes = random(4, 12), torch.tensor([[1e-30], [1], [1e30], [0]], dtype=torch.float64)
    matrix, right = indefinite(random, draws + draws.sign()), random(4, 12)
    found = minres(lambda vector: times(matrix, vector), sizes * right, 1e-13, 100)
    close(found[:3] / sizes[:3], torch.linalg.solve(matrix, right)[:3], 1e-10)
    assert not found[3].any()


@given(seeds)
def test_a_row_without_a_solution_does_not_spoil_a_singular_one_that_has_some(seed):
    random = randoms(seed)
    draws = random(2, 12)
    matrix = indefinite(random, (draws + draws.sign()) * (torch.arange(12) > 1))
    right = torch.stack([random(12), matrix[1] @ random(12)])
    found = minres(lambda vector: times(matrix, vector), right, 1e-13, 100)
    close(found[1], torch.linalg.pinv(matrix[1], 1e-10) @ right[1], 1e-10)
