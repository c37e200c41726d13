"""Estimates of what each kind of iteration costs, all in multiplications, and what is affordable.

They depend on the problem alone, and never on a clock.
"""

import math

from torchcon.derivatives.cost import FEW_CONSTRAINTS
from torchcon.linalg.bordered import find_border, kkt_fill
from torchcon.linalg.factors import condensed_order
from torchcon.linalg.fill import Fill, middle_level
from torchcon.linalg.ordering import eliminated_kkt
from torchcon.methods.interior.compiled.plan import step_cost
from torchcon.model.structure import Structure

NOTICEABLE, SECOND, FEW_SECONDS = 5 * 10**7, 10**9, 11 * 10**9
"""What one core does in the time of twenty gradients of a small network, in about a second, and in a few."""
SMALL = 400
"""Up to this many variables and constraints, any dense algebra is cheap."""
_AUTOGRAD_ENTRY = 10
"""BLAS does so many multiplications in the time in which autograd computes one entry."""
_DENSE_JACOBIAN = 10**7
"""The entries up to which one may be formed."""
_PRODUCT_SHARE = 4
"""Gauss-Newton steps are so much surer than Newton's that they may cost this many times as much."""
_ITERATION = 2 * 10**6
"""The overhead of an iteration on tensors."""
TYPICAL_GRADIENTS, _SECANT_STEPS = 200, 6
"""A method without matrices solves an easy problem with so many gradients, and BFGS takes so many steps for each of
Newton's."""
_BLOCK_SPEED = 5
"""A large factorisation multiplies so many times as fast as a gradient does."""
_STEPS_FOR_A_TRY = 3
"""If a try without matrices fails, it has then added a fifth to the time, or less."""
_SEPARATORS = 10
"""All of a mesh's factor takes about so many times the work of its largest dense block."""
_SPARSE_OVERHEAD = 2
"""With the work of moving entries into place, a dense block in a sparse matrix costs so many times as much."""
_JACOBIAN_PASSES = 200
"""BLAS does so many multiplications in the time that an iteration spends on reading one entry of a dense Jacobian."""
_DATA_ENTRIES = 30
"""Functions that compute more entries for each variable pass much data through few weights."""


def dense_hessian(problem: Structure) -> float:
    """It takes a pass for each variable through all that autograd computes, and through the constant data."""
    return problem.n * (_AUTOGRAD_ENTRY * problem.activations + problem.constant_entries)


def one_pass(problem: Structure) -> float:
    """Of autograd, with its products and factorisations."""
    return _AUTOGRAD_ENTRY * problem.activations + max(problem.constant_entries, problem.multiplications)


def passes_for_a_try(problem: Structure, storage: str) -> float:
    """How many gradients or Hessian products cost as much as a few steps with dense or sparse matrices."""
    if storage == "sparse":
        colours = problem.colours
        algebra = sparse_factor(problem, NOTICEABLE).multiplications * (1 if problem.is_compiled else _SPARSE_OVERHEAD)
    else:
        colours, algebra = problem.n, dense_factor(problem) + problem.n**2 * problem.m
    passes = 0.0 if problem.is_quadratic_program else colours * one_pass(problem)
    step = passes + algebra / _BLOCK_SPEED
    return _STEPS_FOR_A_TRY * step / (one_pass(problem) + problem.instructions + _ITERATION)


def is_hessian_costly(problem: Structure) -> bool:
    """Whether it costs more than the further iterations of a quasi-Newton method."""
    return (
        problem.n * one_pass(problem) > _SECANT_STEPS * (one_pass(problem) + _ITERATION)
        and one_pass(problem) > _ITERATION
    )


def affords_review(problem: Structure) -> bool:
    """Its one dense Hessian may cost more than a whole solve by a quasi-Newton method."""
    is_costly = problem.storage == "dense" and problem.n <= SMALL and not problem.residual_count
    return not (is_costly and problem.n * one_pass(problem) > FEW_SECONDS)


def affords_gauss_newton(problem: Structure) -> bool:
    """A dense Jacobian of the residuals takes about the passes of a Hessian, and then a product with itself."""
    is_dense = problem.storage == "dense" and not problem.is_compiled
    product = problem.residual_count * problem.n**2 if is_dense else 0
    has_pattern = problem.storage != "sparse" or problem.is_compiled or problem.model.has_costly_hessian
    return (
        problem.residual_count > 0
        and has_pattern
        and product <= max(_PRODUCT_SHARE * dense_hessian(problem), NOTICEABLE)
    )


def jacobian_product(problem: Structure) -> float:
    """That of the constraints' Jacobian with itself. A sparse one goes entry by entry."""
    if problem.storage == "dense":
        return problem.m * problem.n**2
    if problem.storage != "sparse" or problem.patterns is None:
        return math.inf
    return _AUTOGRAD_ENTRY * float(problem.patterns[0].rows.bincount().double().square().sum())


def dense_factor(problem: Structure) -> float:
    return Fill.when_dense(condensed_order(problem.n, problem.m_eq, problem.m)).multiplications


def sparse_factor(problem: Structure, limit: float) -> Fill:
    """An upper bound, if that is within the ``limit``. Otherwise the matrix is ordered, and its fill is counted."""
    bound = Fill.when_dense(problem.n + problem.m)
    if bound.is_within(limit) or problem.patterns is None:
        return bound if problem.is_traced else Fill(0, 0)
    jacobian, hessian = problem.patterns
    return kkt_fill(hessian, jacobian)


def may_fill_in(problem: Structure) -> bool:
    """Whether a quick search suggests that one factor costs more than the gradients that solve an easy problem."""
    easy = TYPICAL_GRADIENTS * (_AUTOGRAD_ENTRY * problem.n + _ITERATION)
    if problem.m > FEW_CONSTRAINTS or Fill.when_dense(problem.n).multiplications <= FEW_SECONDS or not problem.patterns:
        return False
    hessian = problem.patterns[1]
    level = middle_level(hessian.rows.cpu().numpy(), hessian.columns.cpu().numpy(), problem.n)
    return _SEPARATORS * Fill.when_dense(level).multiplications > easy


def is_sparse_step_cheaper(problem: Structure) -> bool:
    """For matrices with many entries. The kernels, and BLAS on a dense block, may still find zeros to skip.

    Merely to eliminate the inequalities is no gain, since dense matrices allow that too.
    """
    condensed = Fill.when_dense(problem.n + problem.m_eq).multiplications + problem.m_in * problem.n**2 / 2
    dense = min(dense_factor(problem), condensed)
    if problem.is_compiled:
        dense += problem.residual_count * problem.n**2
    if (dense <= NOTICEABLE if problem.is_compiled else problem.n + problem.m <= SMALL) or problem.patterns is None:
        return False
    jacobian, hessian = problem.patterns
    if problem.is_compiled:
        pairs = _AUTOGRAD_ENTRY * problem.residual_pairs
        return _SPARSE_OVERHEAD * eliminated_kkt(hessian, jacobian).fill.multiplications + pairs < dense
    has_block = find_border(hessian, jacobian) is not None
    return has_block and _SPARSE_OVERHEAD * kkt_fill(hessian, jacobian).multiplications < dense


def compiled_step(problem: Structure, limit: float) -> float:
    """That of the compiled interior-point loop. The matrix is ordered only if the ``limit`` may be met."""
    assert problem.patterns is not None
    jacobian, hessian = problem.patterns
    size = problem.instructions, len(jacobian.rows) + len(hessian.rows) // 2 + problem.n + problem.m
    least = step_cost(*size, Fill(0, 0))
    return least if least > limit else step_cost(*size, eliminated_kkt(hessian, jacobian).fill)


def conic_step(problem: Structure) -> float:
    """It scales each column of the Jacobian, block by block, and then forms and factorises their Gram matrix."""
    n, rows = problem.n, problem.m + 2 * problem.n * problem.model.is_bounded
    scaling = 2 * n * sum(each.size * each.order**3 for each in problem.model.cones.groups)
    return scaling + n * rows * (n / 2 + _JACOBIAN_PASSES) + Fill.when_dense(n + problem.m_eq).multiplications


def affords_dense(problem: Structure) -> bool:
    fits = dense_factor(problem) <= FEW_SECONDS and problem.n * problem.m <= _DENSE_JACOBIAN
    passes = problem.n * _AUTOGRAD_ENTRY * problem.activations
    return fits and (problem.n <= SMALL or (passes <= FEW_SECONDS and problem.has_hessian))


def is_training(problem: Structure) -> bool:
    return problem.activations > _DATA_ENTRIES * problem.n or problem.is_network
