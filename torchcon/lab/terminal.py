"""What a run says about its files."""

import shlex
from pathlib import Path

_MOST_TICKED = 40
"""TensorBoard's own limit."""


def show_location(folder: Path) -> None:
    """Say where the files are, and how to open the dashboard."""
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    print(f"\nFiles:     {shown}")
    print(f"Dashboard: tensorboard --logdir {shlex.quote(str(shown))}")
    print("           then open http://localhost:6006/#custom_scalars&_smoothingWeight=0")
    if len(list(folder.rglob("result.json"))) > _MOST_TICKED:
        print("           and tick the runs to show, since TensorBoard ticks none of so many")
