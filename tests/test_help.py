"""``help()`` explains every argument of the public classes and functions."""

import inspect
import re
import subprocess
import sys

import pytest
import torch

import torchcon

PUBLIC = {name: getattr(torchcon, name) for name in torchcon.__all__} | {"get": torchcon.problems.get}
RESULTS = (torchcon.Fit, torchcon.Result, torchcon.Progress, torchcon.Diagnosis, torchcon.Multistart)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_every_argument_is_explained_with_its_default(name):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if inspect.isfunction(value):
        assert "Returns:" in text and "Raises:" in text
    elif issubclass(value, Exception) or value is torchcon.Status:
        assert value.__doc__ and all(f"{member}: " in text for member in getattr(value, "__members__", []))
        return
    text += torchcon.Result.__doc__ * (value is torchcon.Fit)
    for argument in inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters.values():
        has_default = argument.default is not argument.empty and value not in RESULTS
        default = f" (default {argument.default!r})" if has_default else ""
        pattern = re.escape(f"    {argument.name}{default}: ".replace("'", '"')) + r"\S"
        assert argument.name == "self" or re.search(pattern, text.replace("'", '"')), argument.name


@pytest.mark.parametrize("kind", [torchcon.Model, torchcon.State, torchcon.Solver, torchcon.Result])
def test_every_method_names_its_arguments(kind):
    for name, member in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") and (name == "forward" or not hasattr(torch.nn.Module, name)):
            arguments = list(inspect.signature(member).parameters.values())[1:]
            assert member.__doc__, name
            assert all(each.name in member.__doc__ for each in arguments if each.kind != each.VAR_KEYWORD), name


def test_replace_refuses_an_unknown_field():
    state = torchcon.State(None, torch.zeros(1, 2))
    with pytest.raises(TypeError, match="Did you mean 'multipliers'"):
        state.replace(multiplier=torch.ones(1, 2))


def test_the_library_of_problems_comes_with_a_plain_import():
    code = "import torchcon; print(torchcon.problems.get('rosen_suzuki').objective)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "-44\n"
