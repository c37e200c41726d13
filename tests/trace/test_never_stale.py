"""A prepared solver solves the problem as it is at each call, wherever the functions keep their state."""

import collections
import dataclasses
import functools
import os
import random
import types

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from torch import nn

from tests.truth import close, randoms, vector
from torchcon import Problem, prepare
from torchcon.derivatives import analysis

TARGET = 1.0
STATES = {}
"""Each makes a function that reads a target, and one that sets it."""


def state(function):
    STATES[function.__name__] = function
    return function


def held_by(holder, read, write):
    return lambda: read(holder), lambda value: write(holder, value)


def attribute_of(holder, wrap=float):
    return held_by(holder, lambda it: it.target, lambda it, value: setattr(it, "target", wrap(value)))


def item_of(holder, key, wrap=float):
    return held_by(holder, lambda it: it[key], lambda it, value: it.__setitem__(key, wrap(value)))


def cell(wrap, read=lambda held: held):
    held = wrap(1.0)

    def write(value):
        nonlocal held
        held = wrap(value)

    return lambda: read(held), write


@dataclasses.dataclass(slots=True)
class Slotted:
    target: float = 1.0


STATES |= {
    "a number": lambda: cell(float),
    "a tensor": lambda: cell(vector),
    "a view with an offset": lambda: cell(lambda value: vector(9, value, 9)[1:2]),
    "a tensor that is read into Python": lambda: cell(vector, lambda held: held.item()),
    "a tensor under vmap": lambda: cell(vector, lambda held: torch.vmap(lambda each: 1 * each)(held)),
    "a tensor's data": lambda: cell(vector, lambda held: held.data),
    "a tensor's shape": lambda: cell(lambda value: torch.zeros(int(value)), len),
    "an integer tensor": lambda: cell(lambda value: torch.tensor(int(value)), lambda held: torch.arange(9.0)[held]),
    "a sparse tensor": lambda: cell(lambda value: vector(value).to_sparse(), lambda held: held.to_dense()),
    "a new dict": lambda: cell(lambda value: {"a": (vector(value),)}, lambda held: held["a"][0]),
    "a new function": lambda: cell(lambda value: lambda: value, lambda held: held()),
    "a partial": lambda: cell(lambda value: functools.partial(abs, value), lambda held: held()),
    "a distribution": lambda: cell(lambda value: torch.distributions.Normal(vector(value), 1), lambda held: held.mean),
    "a string": lambda: cell(str, float),
    "an item": lambda: item_of({"target": 1.0}, "target"),
    "a list": lambda: item_of([0, vector(1)], 1, vector),
    "a deque": lambda: held_by(collections.deque([1.0], 1), lambda it: it[-1], lambda it, value: it.append(value)),
    "a list that grows": lambda: held_by([1.0], lambda it: it[-1], list.append),
    "a set": lambda: held_by({1.0}, max, lambda it, value: (it.clear(), it.add(value))),
    "an array": lambda: item_of(np.ones(1), 0),
    "a wrapped array": lambda: held_by(np.ones(1), torch.from_numpy, np.ndarray.fill),
    "an attribute": lambda: attribute_of(types.SimpleNamespace(target=1.0)),
    "a slot": lambda: attribute_of(Slotted()),
    "a class attribute": lambda: attribute_of(type("Settings", (), {"target": 1.0})),
    "a hidden class attribute": lambda: attribute_of(type("Settings", (), {"target": 1.0})()),
    "a config": lambda: attribute_of(OmegaConf.create({"target": 1.0})),
    "a bytearray": lambda: item_of(bytearray([1]), 0, int),
    "a computed name": lambda: held_by(
        types.SimpleNamespace(ab=1.0), lambda it: getattr(it, "".join("ab")), lambda it, value: setattr(it, "ab", value)
    ),
}


@state
def a_global():
    globals()["TARGET"] = 1.0
    return lambda: TARGET, functools.partial(globals().__setitem__, "TARGET")


@state
def an_attribute_of_a_python_module():
    (module := types.ModuleType("settings")).target = 1.0
    return attribute_of(module)


@state
def the_environment():
    os.environ["TORCHCON_TEST_TARGET"] = "1"
    return lambda: float(os.getenv("TORCHCON_TEST_TARGET")), lambda v: os.environ.update(TORCHCON_TEST_TARGET=str(v))


@state
def a_closure_behind_a_property_and_a_decorator():
    read, write = cell(float)

    class Holder:
        @property
        def target(self):
            return self()

        @torch.no_grad()
        def __call__(self):
            return read()

    return attribute_of(Holder())[0], write


@state
def a_buffer():
    (module := nn.Module()).register_buffer("target", vector(1))
    return attribute_of(module, vector)


@state
def a_layer_in_a_sequence():
    def layer(value):
        linear = nn.Linear(1, 1, bias=False).double().requires_grad_(False)
        linear.weight.fill_(value)
        return linear

    return held_by(nn.Sequential(layer(1)), lambda it: it(vector(1)), lambda it, value: it.__setitem__(0, layer(value)))


@state
def an_attribute_of_a_tensor():
    (weight := vector(1)).target = 1.0
    return held_by(weight, lambda it: it * it.target, lambda it, value: setattr(it, "target", value))


@state
def the_tensors_that_are_trained():
    def train(weights, count):
        for index, each in enumerate(weights):
            each.requires_grad_(index < count)

    train(weights := [vector(1) for _ in range(3)], 1)
    return held_by(weights, lambda it: sum(each.detach() for each in it if each.requires_grad), train)


@state
def a_pattern():
    def read(holder):
        match holder:
            case Slotted(value):
                return value

    return held_by(Slotted(), read, lambda it, value: setattr(it, "target", value))


@state
def the_order_of_a_dict():
    ordered = collections.OrderedDict((value, value) for value in (3.0, 2.0, 1.0))
    return held_by(ordered, lambda it: list(it.values())[-1], collections.OrderedDict.move_to_end)


@state
def a_scripted_network():
    net = torch.jit.script(nn.Sequential(nn.Linear(1, 1, bias=False).double().requires_grad_(False)))
    next(net.parameters()).fill_(1)
    return held_by(net, lambda it: it(vector(1)), lambda it, value: next(it.parameters()).fill_(value))


@state
def a_gradient():
    (weight := vector(0).requires_grad_()).grad = vector(1)
    return lambda: weight.grad, lambda value: setattr(weight, "grad", vector(value))


@pytest.mark.parametrize("options", [{}, {"codegen": False}])
@pytest.mark.parametrize("name", STATES)
def test_each_call_reads_the_present_value(name, options):
    read, write = STATES[name]()
    prepared = prepare(Problem(lambda x: (x - read()).square().sum()), vector(0), **options)
    close(prepared(vector(0)).x, [1])
    for value in (2.0, 3.0, 3.0, 1.0):
        write(value)
        close(prepared(vector(0)).x, [value])


def test_a_file_and_a_module_s_mode(tmp_path):
    (path := tmp_path / "target.txt").write_text("1")
    module = nn.Identity()
    prepared = prepare(Problem(lambda x: (x - float(path.read_text())).square().sum()), vector(0))
    by_mode = prepare(Problem(lambda x: (x - (1 if module.training else 5)).square().sum()), vector(0))
    path.write_text("2")
    module.eval()
    close(prepared(vector(0)).x, [2])
    close(by_mode(vector(0)).x, [5])


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_tape = [], analysis.compile_tape
    monkeypatch.setattr(analysis, "compile_tape", lambda *given: calls.append(None) or compile_tape(*given))
    return calls


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_tensor_that_is_replaced_in_each_training_step_is_analysed_once(batch, compilations):
    raw, p = vector(0, 1).requires_grad_(), 1 + randoms(0)(*batch, 2).abs()
    w = raw.exp()
    problem = Problem(lambda x, p: (w * x.square()).sum() / 2 - p @ x, lower=0)
    prepared = prepare(problem, torch.zeros_like(p), params=p, batched=bool(batch))
    for step in range(5):
        w = raw.exp()
        x = prepared(torch.zeros_like(p), params=p).x
        close(x.detach(), p / w.detach())
        (gradient,) = torch.autograd.grad(x.sum(), raw)
        close(gradient, -(p / w.detach()).reshape(-1, 2).sum(0))
        with torch.no_grad():
            raw -= 0.1 * gradient
            w = raw.exp()
            close(prepared(torch.zeros_like(p), params=p).x, p / w)
        assert len(compilations) == 2, step


def test_a_changing_tensor_under_a_kink():
    level = vector(0.5).requires_grad_()
    prepared = prepare(
        Problem(lambda x: (x - vector(3, 0.1)).square().sum() / 2 + (level * x.abs()).sum()), vector(1, 1)
    )
    for value in (1.0, 2.0):
        level = vector(value).requires_grad_()
        x = prepared(vector(1, 1)).x
        close(x.detach(), [3 - value, 0], 1e-6)
        close(torch.autograd.grad(x[0], level)[0], [-1], 1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(["replace", "write", "share"]), st.integers(0, 1)), max_size=6))
def test_any_order_of_replacing_writing_and_sharing(moves):
    held = [vector(1), vector(2)]
    prepared = prepare(
        Problem(lambda x: (x[0] - held[0]).square().sum() + (x[1] - held[1]).square().sum()), vector(0, 0)
    )
    for count, (move, index) in enumerate(moves):
        if move == "write":
            held[index].add_(1)
        else:
            held[index] = vector(count) if move == "replace" else held[1 - index]
        close(prepared(vector(0, 0)).x, torch.cat(held))


@pytest.mark.parametrize("draw", [lambda: torch.randn(1), lambda: np.random.randn(), lambda: random.gauss(0, 1)])
def test_no_random_draw_is_frozen_although_it_has_no_weight_at_first(draw):
    with pytest.raises(ValueError, match="random"):
        prepare(Problem(lambda x, noise: (x - noise * draw()).square().sum()), vector(0), params=vector(0))
