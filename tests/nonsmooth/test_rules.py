"""A tape that is run again, and each kink's atoms, against the function itself and autograd."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given

from tests.trace.operations import OPERATIONS, SIZE
from tests.truth import close, randoms, seeds
from torchcon import Problem
from torchcon.model.build import build_model
from torchcon.nonsmooth.treatment import Plan, Treatment
from torchcon.trace.kinks.atoms import Huber, Norm, PositivePart, TopEigenvalues, TopSum, gap


def symmetric(matrix):
    return matrix + matrix.mT


WEIGHTS, CLASSES = randoms(1)(SIZE).abs(), torch.tensor([0, 3, 1])
KINKS = {
    "abs": lambda a, b: a.abs() + abs(torch.complex(a, b)),
    "relu in place": lambda a, b: (a - b).relu_() + F.relu6(4 * a) + F.leaky_relu(a, 0.2) + F.prelu(a, b[:1]),
    "clamp": lambda a, b: a.clamp(-0.5, 0.5) + a.clamp(min=b) + a.clamp_max(0) + a.clamp(WEIGHTS - 1),
    "clamp to infinity": lambda a, b: a.clamp(max=torch.inf) + a.clamp(max=WEIGHTS.where(WEIGHTS < 1, torch.inf)),
    "activations": lambda a, b: F.hardswish(3 * a) + F.hardsigmoid(3 * b) + F.softshrink(a) + F.threshold(a, 0.1, 0.1),
    "pairs": lambda a, b: a.maximum(b) + 2 * torch.min(a, b) + a.fmax(b) + a.fmin(b[0]),
    "extremes": lambda a, b: (
        a.max() + b.view(3, 4).amin(0) + a.view(4, 3).max(1).values + a.view(2, 2, 3).amax((0, 2), True).sum()
    ),
    "extreme with its place": lambda a, b: (lambda found: found.values + b[found.indices])(a.view(3, 4).min(1)),
    "greatest size": lambda a, b: a.abs().max() + b.view(3, 4).abs().amax(1, keepdim=True),
    "running": lambda a, b: a.cummax(0).values - b.view(3, 4).cummin(1).values.flatten(),
    "pooling": lambda a, b: F.max_pool2d(a.view(1, 3, 4), 2) + F.max_pool2d(b.view(1, 3, 4), (2, 3), 1).sum(),
    "norms": lambda a, b: (
        a.norm() + a.norm(1) + b.norm(torch.inf) + b.norm(-torch.inf) + a.view(3, 4).norm(dim=0, keepdim=True)
    ),
    "complex norm": lambda a, b: torch.complex(a, b).view(3, 4).norm(dim=1),
    "distances": lambda a, b: torch.cdist(a.view(4, 3), b.view(4, 3), 1).sum() + a.dist(b) + F.pdist(a.view(4, 3)),
    "hypot": lambda a, b: a.hypot(b[0]) + a.std() + b.view(3, 4).std(1, correction=0).sum(),
    "root of a sum": lambda a, b: (a * a + b**2 + 2 * a[0].square()).sqrt() + (a @ a).sqrt(),
    "root of a mean": lambda a, b: (WEIGHTS * (a - b).square()).mean() ** 0.5 + (a.view(3, 4).pow(2).sum(1) / 4).sqrt(),
    "root of an error": lambda a, b: F.mse_loss(a, b).sqrt(),
    "where": lambda a, b: (
        torch.where(a > 0, 0.8 * a, -a) + torch.where(a < b, a, b) + a * (a >= 0) + a.where(a > 1, 1.0)
    ),
    "losses": lambda a, b: F.l1_loss(a, b) + F.huber_loss(a, b, "none", 0.5) + F.smooth_l1_loss(a, b, beta=0.3),
    "hinges": lambda a, b: F.multi_margin_loss(a.view(3, 4), CLASSES) + F.margin_ranking_loss(a, b, WEIGHTS.sign()),
    "ranks": lambda a, b: (
        a.topk(3).values + b.topk(3, largest=False).values + a.sort().values[2:5] + b.median() + a.kthvalue(4).values
    ),
    "spectra": lambda a, b: torch.linalg.eigvalsh(symmetric(a[:9].view(3, 3))) + torch.linalg.svdvals(b.view(3, 4)),
    "ends of spectra": lambda a, b: (
        torch.linalg.eigvalsh(symmetric(a[:9].view(3, 3)), "U").abs().max()
        + torch.linalg.eigvalsh(symmetric(b.view(3, 2, 2))).amin(1)
        + torch.linalg.matrix_norm(a.view(4, 3), 2)
    ),
}


class AsWritten(Treatment):
    """It cuts ranked values everywhere, so that their atoms give all of them."""

    def leaf(self, leaf, a):
        return leaf.atom.value(a)

    def ranked(self, values, top_sum, size):
        self._cuts[self._site] = tuple(range(1, size))
        return super().ranked(values, top_sum, size)


def replayed(function):
    """The function of one vector, its program, and that program as a function."""

    def whole(x):
        return function(*x.chunk(2)).flatten()

    program = build_model(Problem(equality=whole), randoms(0)(2 * SIZE))[0].analysis.program_with([])
    return whole, program, lambda x: AsWritten(Plan(frozenset(), ())).run(program, [x])[1]


def assert_same(function, other):
    x = randoms(2)(2 * SIZE).requires_grad_()
    ours, theirs = other(x), function(x).double()
    is_finite = theirs.isfinite()
    close(ours[is_finite], theirs[is_finite])
    if theirs.requires_grad:
        weights = randoms(3)(len(theirs))
        gradients = [torch.autograd.grad(each @ weights, x)[0].nan_to_num() for each in (ours, theirs)]
        close(*gradients)


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_tape_runs_again(name):
    function, _, again = replayed(OPERATIONS[name])
    assert_same(function, again)


@pytest.mark.parametrize("name", KINKS)
def test_each_kink_is_found_and_made_of_atoms(name):
    function, program, again = replayed(KINKS[name])
    assert program.can_be_rewritten and not program.switches
    assert_same(function, again)
    batch = randoms(4)(3, 2 * SIZE)
    close(torch.vmap(again)(batch), torch.stack([function(x) for x in batch]))


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: (a.square().sum() + 1e-3).sqrt(),
        lambda a, b: (a * b).sum().sqrt(),
        lambda a, b: (a.square() - b.square()).sqrt(),
        lambda a, b: a.square().add_(1).sum().sqrt(),
        lambda a, b: torch.where(a > 0, a, 1.0),
        lambda a, b: a * WEIGHTS.abs(),
        lambda a, b: a.norm(3),
    ],
)
def test_what_only_resembles_a_kink_stays_as_written(function):
    assert not replayed(function)[1].can_be_rewritten


ATOMS = [(Norm(), 1), (Norm(), 3), (PositivePart(), 1), (TopSum(1), 4), (TopSum(2), 4), (Huber(0.5), 1)]
ATOMS += [(TopEigenvalues(1), 9), (TopEigenvalues(2), 16)]


def arguments(atom, width, random):
    a, order = random(5, width), round(width**0.5)
    return (a + a.view(5, order, order).mT.flatten(1)) if isinstance(atom, TopEigenvalues) else a


@pytest.mark.parametrize(("atom", "width"), ATOMS)
@given(seed=seeds)
def test_any_subgradient_lies_below_and_the_gradient_touches(atom, width, seed):
    random = randoms(seed)
    a = arguments(atom, width, random).requires_grad_()
    assert (gap(atom, a, atom.subgradient_near(2 * random(5, width))) >= -1e-12).all()
    (gradient,) = torch.autograd.grad(atom.value(a).sum(), a)
    close(atom.subgradient_near(gradient), gradient)
    close(gap(atom, a, gradient), torch.zeros(5))


@pytest.mark.parametrize(("atom", "width"), ATOMS)
@given(seed=seeds)
def test_an_epigraph_starts_feasible_and_above(atom, width, seed):
    a = arguments(atom, width, randoms(seed))
    new = atom.start(a)
    epigraph = atom.epigraph(a, new)
    assert (new > torch.tensor(atom.lower_bounds(width))).all()
    if epigraph.semidefinite:  # The conic methods move inside by themselves.
        close(epigraph.value, atom.value(a))
        assert all(torch.linalg.eigvalsh(each).min() > -1e-12 for each in epigraph.semidefinite)
    else:
        assert (epigraph.value > atom.value(a)).all()
    assert all((each < 0).all() for each in epigraph.inequalities)
    assert all(each.abs().max() < 1e-12 for each in epigraph.equalities)
    assert bool(epigraph.equalities) == atom.has_equalities(width)
