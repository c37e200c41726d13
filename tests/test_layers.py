"""Imports point down the layers, never up."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchcon

PACKAGE = Path(torchcon.__file__).parent
LAYERS = [
    {"run", "train", "report", "lab"},
    {"problems"},
    {
        "solve",
        "prepare",
        "shortcut",
        "auto",
        "search",
        "continuation",
        "multistart",
        "diagnosis",
        "interop",
        "fitting",
        "training",
    },
    {"methods"},
    {"solver"},
    {"nonsmooth"},
    {"driver"},
    {"optimality"},
    {"inner", "globalisation"},
    {"linalg"},
    {"model"},
    {"derivatives"},
    {"trace"},
    {"kernels"},
    {"problem", "result", "history"},
    {"core", "batch"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


@pytest.mark.parametrize("top", sorted({module.parts[0] for module in MODULES}))
def test_imports(top):
    depth = DEPTH[top.removesuffix(".py")]
    for module in (module for module in MODULES if module.parts[0] == top):
        nodes = list(ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))))
        imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        imported += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        for name in imported:
            first, second, *_ = [*name.split("."), "lab"]
            if first == "torchcon":
                assert DEPTH[second] >= depth, (module, name)
            assert depth == 0 or not any(
                word in name for word in ("hydra", "omegaconf", "tensorboard", "matplotlib")
            ), module


def test_the_library_imports_nothing_slow():
    code = "import sys, torchcon; print({'hydra', 'tensorboard', 'matplotlib', 'scipy', 'numba'} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
