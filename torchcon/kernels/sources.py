"""The package's files as they were when it was imported. It is imported before any kernel."""

import os
from collections.abc import Iterable


def _stamp(file: str) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_mtime_ns, status.st_size


_AT_IMPORT = {
    (file := os.path.join(folder, name)): _stamp(file)
    for folder, _, names in os.walk(os.path.dirname(os.path.dirname(__file__)))
    for name in names
    if name.endswith(".py")
}


def are_as_imported(files: Iterable[str]) -> bool:
    return all(os.path.exists(file) and _AT_IMPORT.get(file) == _stamp(file) for file in files)
