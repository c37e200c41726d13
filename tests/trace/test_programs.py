"""Single operations and random programs, on both paths, against plain autograd."""

import random

import pytest
import torch

from tests.trace.operations import EXACT, OPERATIONS, SIZE
from tests.truth import randoms, vector
from torchcon import Problem
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.code import compile_tape
from torchcon.derivatives.compiled_path import CompiledPath
from torchcon.derivatives.cost import UNLIMITED
from torchcon.model.inputs import read_start
from torchcon.trace.degrees import LINEAR, QUADRATIC, find_degrees
from torchcon.trace.sparsity import find_patterns

KINKS = vector(0, 0, 0, 1, 1, -1, 0.5, -0.5, 2, 3, -3, 6)
NON_FINITE = vector(torch.inf, -torch.inf, torch.nan)


def points(kind, seed, count=3):
    generator = torch.Generator().manual_seed(seed)
    if kind == "general":
        return randoms(seed)(count, 2 * SIZE)
    x = KINKS[torch.randint(len(KINKS), (count, 2 * SIZE), generator=generator)]
    if kind == "kinks":
        return torch.cat([x, 0 * x[:1]])
    return x.scatter(1, torch.randint(2 * SIZE, (count, 1), generator=generator), NON_FINITE[:count, None])


def by_autograd(function, x, p, weights):
    """The values, the Jacobian and the weighted Hessian, by one backward pass for each row."""

    def rows(outputs):
        if not outputs.requires_grad:
            return x.new_zeros(len(outputs), len(x))
        options = {"retain_graph": True, "materialize_grads": True}
        return torch.stack([torch.autograd.grad(output, x, **options)[0] for output in outputs])

    x = x.clone().requires_grad_()
    values = function(x, p) + 0 * x[:0].sum()
    (gradient,) = torch.autograd.grad(values @ weights, x, create_graph=True)
    try:
        return values.detach(), rows(values), rows(gradient)
    except (NotImplementedError, RuntimeError):  # torch lacks a few second derivatives.
        return values.detach(), rows(values), x.new_full((len(x), len(x)), torch.nan)


def assert_equal_where_known(ours, theirs, what):
    known = theirs.isfinite()
    scale = max(1, theirs[known].abs().max()) if known.any() else 1
    torch.testing.assert_close(
        ours[known], theirs[known], rtol=1e-7, atol=1e-9 * scale, msg=lambda text: f"{what}: {text}"
    )


def check(function, xs, p, annihilates):
    """The tape is recorded at another point than any at which it is used."""
    variables, start = read_start(randoms(99)(2 * SIZE), False)
    analysis = Analysis(Problem(None, function), variables, start, p[None] + 1, (start - 9, start + 9))
    path = CompiledPath(analysis, compile_tape(analysis.tape, UNLIMITED), p.expand(len(xs), -1), torch.arange(len(xs)))
    point = path.linearize(xs, sparse=False)
    weights = randoms(1)(len(xs), 1 + point.constraints.shape[1])
    hessians = path.hessian(xs, weights, sparse=False)
    first, second = (torch.from_numpy(pattern.toarray()) for pattern in find_patterns(analysis.tape, 10**6))
    degrees = torch.from_numpy(find_degrees(analysis.tape, 10**6))[1:]
    torch.testing.assert_close(path.values(xs)[:, 1:], point.constraints, rtol=0, atol=0, equal_nan=True)
    for row, x in enumerate(xs):
        try:
            values, jacobian, hessian = by_autograd(function, x, p, weights[row, 1:])
        except (RuntimeError, ValueError):  # torch refuses the point, as a singular matrix or a probability of NaN.
            assert not x.isfinite().all() or (x * 2 == (x * 2).round()).all()
            continue
        assert_equal_where_known(point.constraints[row], values, "values")
        if not annihilates:
            assert torch.equal(point.constraints[row].isfinite(), values.isfinite())
        if values.isfinite().all():
            assert_equal_where_known(point.jacobian[row], jacobian, "Jacobian")
            # At a few kinks, torch's two triangles take different sides.
            symmetric = torch.isclose(hessian, hessian.T, rtol=1e-6, atol=1e-6)
            assert_equal_where_known(hessians[row], hessian.where(symmetric, torch.nan), "Hessian")
            assert not (jacobian.nan_to_num(0, 0, 0).abs() > 1e-9)[~first[1:]].any()
            assert not (hessian.nan_to_num(0, 0, 0).abs() > 1e-9)[~second].any()
    if xs.isfinite().all():
        assert (point.jacobian == point.jacobian[0])[:, degrees <= LINEAR].all()
        quadratic = path.hessian(
            xs, (weights[:1] * torch.cat([degrees[:1] * 0, degrees <= QUADRATIC])).expand_as(weights), False
        )
        assert_equal_where_known(
            quadratic[0], quadratic[1].where(quadratic[0].isfinite(), torch.nan), "constant Hessian"
        )


WITH_CONSTANT_ZEROS = {"band matrix", "eye", "binary losses", "complex functions", "conv1d", "interpolate"}
WITH_CONSTANT_ZEROS |= {"assembled sparse", "remainder", "complex in place", "complex trigonometry"}
"""A constant zero times a non-finite value is zero in the graph, and NaN in torch."""
COMPOSED = [name for name in OPERATIONS if name != "assembled sparse"]
"""torch's second derivative through a sparse tensor's constructor is silently zero, so it is no truth there."""


@pytest.mark.parametrize("kind", ["general", "kinks", "non-finite"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name, kind):
    def function(x, p):
        return OPERATIONS[name](x[:SIZE], x[SIZE:]).flatten().double()

    check(function, points(kind, 0), vector(0), annihilates=name in WITH_CONSTANT_ZEROS)


def program(seed, kind):
    """Operations that feed each other. Kinks are approached without rounding, so that both sides meet them alike."""
    chance = random.Random(seed)
    inner = [name for name in COMPOSED if kind == "general" or (name in EXACT and name not in WITH_CONSTANT_ZEROS)]
    names = [*chance.choices(inner, k=3), chance.choice(COMPOSED)]
    operands = [(done + 2, chance.randrange(done + 3)) for done in range(len(names))]

    def function(x, p):
        known = [p * 2, x[SIZE:], x[:SIZE]]
        for name, (first, second) in zip(names, operands, strict=True):
            value = OPERATIONS[name](known[first], known[second]).flatten().double()
            value = value.repeat(SIZE)[:SIZE]
            if kind == "general":
                known.append((value + known[second]).nan_to_num(0, 1, -1).atan() + 0.1 * known[first])
            else:  # The detour through 64 drops the sign of a zero, which the graph does not keep.
                known.append(value.clamp(-6, 6) + 64 - 64)
        return known[-1] if kind == "general" else value

    function.names = names
    return function


@pytest.mark.parametrize("kind", ["general", "kinks", "non-finite"])
@pytest.mark.parametrize("seed", range(40))
def test_random_programs(seed, kind):
    check(
        program(seed, kind), points(kind, seed), points(kind, seed + 1)[0, :SIZE].nan_to_num(0, 0, 0), annihilates=True
    )
