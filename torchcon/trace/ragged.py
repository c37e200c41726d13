"""Index arithmetic for lists of unequal lengths that stand end to end in one array."""

import numpy as np


def ragged_range(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges ``start, ..., start + count - 1``, one after the other."""
    ends = np.cumsum(counts)
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if len(ends) else 0)
