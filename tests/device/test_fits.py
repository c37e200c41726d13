"""Fits and their errors, against the CPU."""

import pytest
import torch

from tests.device.chosen import DEVICE
from tests.truth import close, randoms
from torchcon import black_box, least_squares


@pytest.mark.parametrize("codegen", ["auto", False])
@pytest.mark.parametrize("kind", ["batch", "sparse", "black box"])
def test_a_fit_has_the_values_and_the_errors_of_the_cpu(kind, codegen):
    found, n = [], 450 if kind == "sparse" else 3
    grow = black_box(lambda x: 2.0**x) if kind == "black box" else torch.exp2
    for device in ("cpu", DEVICE):
        data = (2 + 0.1 * randoms(0)(2, 4, n)).to(device)
        given = {"params": data, "batched": True, "loss": "soft_l1", "upper": 5, "codegen": codegen}
        fit = least_squares(lambda x, y: grow(x) - y, data[:, 0], equality=lambda x, _: x[0] - x[1], **given)
        assert fit.success.all() and fit.standard_errors.device == fit.covariance.device == data.device
        found.append(torch.cat([fit.x, fit.standard_errors]).cpu())
    close(*found)
