"""The device that these tests run on: CUDA if it was asked for and exists, and otherwise the stand-in."""

import os

import torch

IS_REAL = os.environ.get("TORCHCON_TEST_DEVICE") == "cuda" and torch.cuda.is_available()
if IS_REAL:
    DEVICE = torch.device("cuda", torch.cuda.current_device())
else:
    from tests.device.stand_in import DEVICE as DEVICE
