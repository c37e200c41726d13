"""Other devices, as far as they can be tested without one."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torchcon.core.host import check_device


def test_on_a_stand_in_device():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("This release of torch cannot register a device from Python.")
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--device", "stand-in"]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert finished.returncode == 0, finished.stdout


def test_mps_is_refused():
    with pytest.raises(ValueError, match="MPS is not supported"):
        check_device(SimpleNamespace(device=torch.device("mps")))
