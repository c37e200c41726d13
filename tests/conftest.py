import os

import torch
from hypothesis import HealthCheck, settings

torch.set_num_threads(1)
settings.register_profile(
    "quick",
    max_examples=8,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    text = "run only the tests of tests/device, on this device. Without a GPU, cuda means the stand-in."
    parser.addoption("--device", choices=["cuda", "stand-in"], help=text)


def pytest_configure(config):
    os.environ["TORCHCON_TEST_DEVICE"] = config.getoption("device") or ""


def pytest_ignore_collect(collection_path, config):
    """Registering the stand-in cannot be undone, so its tests need a process of their own."""
    is_for_device = collection_path.parent.name == "device"
    return (collection_path.is_file() and is_for_device != bool(config.getoption("device"))) or None


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("device"):
        is_real = config.getoption("device") == "cuda" and torch.cuda.is_available()
        terminalreporter.write_line(f"Device: {torch.cuda.get_device_name() if is_real else 'the stand-in, not a GPU'}")
