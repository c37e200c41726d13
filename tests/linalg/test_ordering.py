"""The pattern that an ordering predicts is that of a numerical factor."""

import numpy as np
import pytest

from torchcon.linalg import ordering


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_chain_has_the_pattern_of_its_cholesky_factor(seed):
    random, size = np.random.default_rng(seed), 300
    names, links = random.permutation(size), np.arange(size - 3)
    skips = links[random.random(len(links)) < 0.3]
    low, high = names[np.concatenate([links, skips])], names[np.concatenate([links + 1, skips + 3])]
    places, starts, rows = ordering._along_chain(low, high, size)
    matrix = np.zeros((size, size))
    matrix[places[low], places[high]] = -1
    factor = np.linalg.cholesky(matrix + matrix.T + 4.01 * np.eye(size))
    columns, expected = np.tril(factor, -1).T.nonzero()
    assert np.array_equal(rows, expected) and np.array_equal(np.diff(starts), np.bincount(columns, minlength=size))


@pytest.mark.parametrize("seed", range(3))
def test_the_fill_of_a_random_graph_is_known_beforehand(seed):
    size, (low, high) = 200, np.triu(np.random.default_rng(seed).random((200, 200)) < 0.02, 1).nonzero()
    places, _, rows = ordering.ordered(low, high, size)
    matrix = np.zeros((size, size))
    matrix[places[low], places[high]] = -1
    factor = np.tril(np.linalg.cholesky(matrix + matrix.T + 20 * np.eye(size)), -1)
    assert np.array_equal(rows, factor.T.nonzero()[1])
    assert ordering.eliminated(low, high, size).fill.entries == np.count_nonzero(factor)


def test_a_grid_is_no_chain():
    cells = np.arange(900).reshape(30, 30)
    low, high = np.concatenate([cells[:-1], cells.T[:-1]]), np.concatenate([cells[1:], cells.T[1:]])
    assert ordering._along_chain(low.ravel(), high.ravel(), cells.size) is None
