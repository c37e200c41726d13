import gc
import sys

import pytest
from hydra.core.global_hydra import GlobalHydra

from torchcon.run import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and returns its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchcon.run", *arguments])
        try:
            main()
        except SystemExit as exit:
            return exit.code
        finally:
            GlobalHydra.instance().clear()
            gc.unfreeze()
        return 0

    yield command
    for script in tmp_path.glob("*.py"):
        sys.modules.pop(script.stem, None)
