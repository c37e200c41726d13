"""Which methods ``auto`` runs, and in which order.

It reads the problem's structure and the options, and never a callback or a clock.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from torchcon.auto import costs
from torchcon.auto.costs import FEW_SECONDS, NOTICEABLE, SMALL
from torchcon.auto.lifting import Lifting
from torchcon.auto.restarts import Restarts
from torchcon.auto.stages import Stage, normalised_alm, unit_free_alm
from torchcon.auto.storage import (
    INTERIOR_POINT,
    begins_with_products,
    is_rough,
    objection_to_a_factor,
)
from torchcon.derivatives.cost import prefers_products
from torchcon.driver.advance import DEAD_END, DEGENERATE, NEEDS_STEP, PAUSED
from torchcon.inner.stiffness import is_preconditioned
from torchcon.methods.alm import SafeguardedALM
from torchcon.methods.damped_newton import DampedNewton
from torchcon.methods.interior.compiled.runner import CHEAP_STEP
from torchcon.methods.interior.conic import ConicInteriorPoint
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.interior.roots import GaussNewton
from torchcon.methods.limited_memory_sqp import LimitedMemorySQP
from torchcon.methods.quadratic.method import PredictorCorrector
from torchcon.methods.sqp import SQP
from torchcon.model.structure import Structure
from torchcon.solver.base import Solver

_GAUSS_NEWTON = InteriorPoint(hessian="gauss_newton")

_TRAINING_BUDGET, _FIRST_ORDER_PATIENCE = 100, 10
"""The subproblems for L-BFGS where Newton's method can take over, and those in which it must halve its error."""
_PATIENCE = 40
"""Hardly any run that solves a small problem goes so long without halving its error."""
_BRIEF_SUBPROBLEM, _BRIEF_BUDGET, _BRIEF_PATIENCE = 12, 15, 7
"""The limits of a first try without matrices, which suffice for a well-conditioned problem."""
_MOST_FACTORISED, _THIN_HESSIAN = 2 * 10**6, 5
"""If that fails, a problem gets sparse matrices up to so many variables, and so many entries in an average row of its
Hessian. A plane grid has five; the factor of a spatial grid, with seven, would fill in too much."""
_STEPS_FOR_A_HESSIAN = 100
"""So many Gauss-Newton steps cost about as much as a few with a costly Hessian."""
_DISPLACEMENT = 1e-3
"""It stands in for the second-order check, which needs matrices."""
_SLOW_CONIC_STEP = 4 * FEW_SECONDS
"""BLAS takes a few seconds for it."""
_SMALL_PROGRAM = 150
"""On a quadratic program of up to so many variables and constraints, only overheads count."""
_PRESOLVED_STEP = 5 * 10**6
"""The overhead of a predictor-corrector step, with its share of the presolve."""


class Options(Protocol):
    tol: float | None
    max_iterations: int
    codegen: bool | str
    structure: str
    restarts: int
    review: bool

    def with_structure(self, structure: str) -> Solver[Any]: ...


def takes_compiled_loop(problem: Structure) -> bool:
    solver = _GAUSS_NEWTON if problem.residual_count else INTERIOR_POINT
    return problem.storage != "matrix_free" and solver.is_compiled(problem.model)


def plan(problem: Structure, options: Options) -> Iterator[Stage]:
    """Each stage takes the rows that the earlier ones left unsolved. It is read only as far as a row needs.

    The budgets are a few times what each method needs on the problems that it solves at all.
    """
    tol, is_as_written = options.tol, not problem.is_rewriting
    if problem.has_cones:
        yield from _with_cones(problem, options)
        return
    if problem.storage == "matrix_free" and problem.model.choices.is_lifted:
        yield Lifting(options.with_structure("sparse"), 500, tolerance_share=0.1)
        yield Lifting(options.with_structure("sparse"), 100, from_best=True, tolerance_share=1e-3)
    if problem.is_traced and problem.storage != "matrix_free" and problem.is_quadratic_program:
        yield from _for_a_quadratic_program(problem, options)
    if problem.m_eq > problem.n:
        yield from _for_equations(problem, options)
    if problem.storage == "dense" and is_as_written and _pays_to_use_secants(problem):
        reason = "a BFGS matrix spares it Hessians, each of which takes a costly pass for every variable"
        displacement = 0.0 if costs.affords_review(problem) or problem.is_warm else _DISPLACEMENT
        yield Stage(
            SQP(tol=tol, hessian="bfgs"), 1500, patience=2 * _PATIENCE, reason=reason, displacement=displacement
        )
        yield Stage(InteriorPoint(tol=tol), 100, from_best=True, patience=_PATIENCE)
    if options.structure == "auto" and problem.storage == "dense" and is_as_written and _pays_to_pretrain(problem):
        yield _first_order_stage(options, _TRAINING_BUDGET)
        hessian = "gauss_newton" if costs.affords_gauss_newton(problem) else "auto"
        yield Stage(InteriorPoint(tol=tol, hessian=hessian), 500, from_best=True, patience=4 * _PATIENCE)
    if problem.storage == "matrix_free" and (later := problem.model.choices.later_storage):
        first = next(_without_matrices(problem, options))
        passes = costs.passes_for_a_try(problem, later)
        yield replace(first, patience=first.patience or _BRIEF_PATIENCE, displacement=_DISPLACEMENT, passes=passes)
        yield from _stored_as(later, problem, options)
    elif problem.storage == "matrix_free":
        is_training = is_as_written and costs.is_training(problem)
        yield from (_for_training if is_training else _without_matrices)(problem, options)
    elif problem.n + problem.m > SMALL:
        yield from _for_a_large_problem(problem, options)
    else:
        yield from _for_a_small_problem(problem, options)


def _with_cones(problem: Structure, options: Options) -> Iterator[Stage]:
    """Interior-point steps are few whatever the conditioning, but each forms a dense Jacobian and its Gram matrix."""
    interior = Stage(ConicInteriorPoint(tol=options.tol), 200, structure="dense", patience=_PATIENCE)
    alm = normalised_alm(tol=options.tol, rho0=1, inner="newton_cg")
    if problem.storage == "dense":
        yield replace(interior, reason="it takes few steps, whatever the conditioning")
        if problem.is_quadratic_program:  # It has no other local solution, so only the last digits can be missing.
            brief = unit_free_alm(tol=options.tol, max_inner_iterations=_BRIEF_SUBPROBLEM)
            yield Stage(brief, _BRIEF_BUDGET, from_best=True, patience=_BRIEF_PATIENCE // 2)
        else:
            yield Stage(unit_free_alm(tol=options.tol), 40, from_best=True)
            yield Stage(unit_free_alm(tol=options.tol), 100)
        return
    first = Stage(alm, 100, reason="it needs only projections onto the cone, and products")
    if options.structure == "auto" and costs.conic_step(problem) <= _SLOW_CONIC_STEP:
        yield replace(
            first, solver=replace(alm, max_inner_iterations=_BRIEF_SUBPROBLEM), budget=25, patience=_BRIEF_PATIENCE
        )
        yield interior
        first.from_best = True
    yield first


def _for_a_quadratic_program(problem: Structure, options: Options) -> Iterator[Stage]:
    """Predictor-corrector steps are fewer and surer, but on a cheap program compiled ones cost far less."""
    method, reason = PredictorCorrector(tol=options.tol), "the problem is a quadratic program"
    may_be_sparse = problem.storage == "sparse" or (problem.is_compiled and options.structure != "dense")
    may_compile = problem.is_on_cpu and options.codegen is not False
    is_presolved = may_be_sparse and may_compile and problem.n + problem.m > _SMALL_PROGRAM
    if is_presolved and not problem.is_warm and problem.has_free_variables:
        if _has_cheap_steps(problem, _PRESOLVED_STEP):
            brief = _interior_stage(problem, options, _PATIENCE, None)
            yield replace(brief, hands_on=(PAUSED, DEGENERATE, NEEDS_STEP, DEAD_END))
        yield Stage(method, 300, structure="sparse", is_sequential=True, reason=reason)
    elif problem.storage == "dense" and problem.m_eq < problem.n and not takes_compiled_loop(problem):
        yield Stage(method, 50, reason=reason)


def _for_equations(problem: Structure, options: Options) -> Iterator[Stage]:
    if problem.is_system_of_equations and costs.jacobian_product(problem) <= FEW_SECONDS:
        yield Stage(GaussNewton(tol=options.tol), 200, reason="there are more equations than variables")


def _for_a_large_problem(problem: Structure, options: Options) -> Iterator[Stage]:
    """Here a restart costs as much as a run on the augmented Lagrangian, which is far likelier to help."""
    if problem.m == 0 or costs.affords_gauss_newton(problem):
        yield from _by_interior_point(problem, options, 500, 4 * _PATIENCE)
        yield from _on_augmented_lagrangian(problem, options, 1000)
    else:
        stage = _interior_stage(problem, options, 1500, 4 * _PATIENCE)
        yield replace(stage, hands_on=(DEGENERATE, DEAD_END))
        if problem.is_square:
            yield Stage(DampedNewton(tol=options.tol), 400, needs_gain=False)
        yield from _on_augmented_lagrangian(problem, options, 1000)
        yield replace(stage, budget=500, from_best=True)
        if _has_restarts(problem, options):
            yield Restarts(stage.solver, 200, polishes=options.review, count=options.restarts, is_for_dead_ends=False)
        if problem.m_eq == problem.n:
            yield from _for_equations(problem, options)
    yield Stage(InteriorPoint(tol=options.tol, barrier="monotone", scaling=False), 1000)


def _on_augmented_lagrangian(problem: Structure, options: Options, budget: int) -> Iterator[Stage]:
    if problem.m:
        yield Stage(InteriorPoint(tol=options.tol, barrier="augmented"), budget, awaits_multipliers=True)


def _has_restarts(problem: Structure, options: Options) -> bool:
    return options.restarts > 0 and _has_cheap_steps(problem) and not problem.model.has_costly_hessian


def _by_interior_point(problem: Structure, options: Options, budget: int, patience: int) -> Iterator[Stage]:
    """Restarts come before any other method, and before the proof that a dead end is one, since they cost far less."""
    stage, is_compiled = _interior_stage(problem, options, budget, patience), takes_compiled_loop(problem)
    has_restarts = _has_restarts(problem, options)
    if costs.affords_gauss_newton(problem):
        solver, is_costly = replace(_GAUSS_NEWTON, tol=options.tol), problem.model.has_costly_hessian
        own = _STEPS_FOR_A_HESSIAN if is_costly else budget
        yield replace(stage, solver=solver, budget=own, hands_on=(DEAD_END,) if has_restarts else ())
        stage = replace(stage, from_best=is_costly or not is_compiled)
    if has_restarts:
        yield replace(stage, hands_on=(DEAD_END,))
        yield Restarts(stage.solver, 200, polishes=options.review, count=options.restarts)
    yield replace(stage, is_for_dead_ends=True) if has_restarts else stage
    if problem.m_eq == problem.n:
        yield from _for_equations(problem, options)


def _interior_stage(problem: Structure, options: Options, budget: int, patience: int | None) -> Stage:
    is_compiled = takes_compiled_loop(problem)
    reason = "the whole iteration runs in compiled code" if is_compiled else "it factorises once a step"
    polishes = options.review and is_compiled
    return Stage(InteriorPoint(tol=options.tol), budget, patience=patience, polishes=polishes, reason=reason)


def _for_a_small_problem(problem: Structure, options: Options) -> Iterator[Stage]:
    is_interior_quick, tol = problem.storage == "sparse" or takes_compiled_loop(problem), options.tol
    one: type[InteriorPoint | SQP] = InteriorPoint
    other: type[InteriorPoint | SQP] = SQP
    if is_interior_quick or costs.affords_gauss_newton(problem) or (problem.has_hessian and not problem.is_warm):
        yield from _by_interior_point(problem, options, 200, _PATIENCE)
    else:
        one, other, reason = other, one, "it is the quicker from a warm start, or on a BFGS model"
        yield Stage(one(tol=tol), 200, patience=_PATIENCE, reason=reason)
    if takes_compiled_loop(problem):
        yield from (
            replace(each, doubts_infeasibility=False) for each in _on_augmented_lagrangian(problem, options, 300)
        )
    yield Stage(other(tol=tol), 100, from_best=True, structure="dense", patience=_PATIENCE)
    if problem.m == 0 and costs.affords_gauss_newton(problem):
        # A fit that has come so far is on a very long valley, often an endless one, where no other method is quicker.
        yield Stage(replace(_GAUSS_NEWTON, tol=tol), None, from_best=True, patience=4 * _PATIENCE)
        return
    # Where all the restarts have failed, other methods from the same start find no feasible point either.
    afresh = partial(Stage, structure="dense", doubts_infeasibility=not _has_restarts(problem, options))
    yield afresh(other(tol=tol), 300, patience=2 * _PATIENCE)
    yield afresh(InteriorPoint(tol=tol, barrier="monotone", scaling=False), 300, patience=2 * _PATIENCE)
    yield afresh(unit_free_alm(tol=tol), 40)
    yield Stage(SQP(tol=tol), 300, from_best=True, structure="dense")
    yield Stage(one(tol=tol), None, from_best=True, structure="dense")


def _without_matrices(problem: Structure, options: Options) -> Iterator[Stage]:
    tol, is_as_written = options.tol, not problem.is_rewriting
    if is_preconditioned(problem.n, problem.m):
        alm: SafeguardedALM = normalised_alm(tol=tol, inner="lbfgs", rho0=5)
        stage = Stage(alm, 25, reason="L-BFGS can be preconditioned by so few constraints")
    else:
        alm = unit_free_alm(tol=tol, inner="newton_cg", rho0=1, inner_reduction=0.1)
        stage = Stage(alm, 40, reason="Newton's steps by conjugate gradients need only products")
    is_only_large = options.structure == "auto" and is_as_written and begins_with_products(problem)
    may_factorise = is_only_large and problem.n <= _MOST_FACTORISED
    if is_rough(problem):
        yield stage
        return
    if LimitedMemorySQP.suits(problem.model) and is_as_written:
        reason = "there are few constraints and no bounds"
        yield Stage(LimitedMemorySQP(tol=tol), 100, patience=_FIRST_ORDER_PATIENCE, reason=reason)
    elif may_factorise:
        brief = replace(alm, max_inner_iterations=_BRIEF_SUBPROBLEM)
        yield replace(stage, solver=brief, budget=_BRIEF_BUDGET, patience=_BRIEF_PATIENCE)
        stage.from_best = True
    # An easy problem never gets this far, and so never pays for a sparsity pattern.
    is_hopeful = may_factorise and (not prefers_products(problem.n, problem.m) or _is_thin(problem))
    if is_hopeful and not objection_to_a_factor(problem):
        yield from _stored_as("sparse", problem, options)
    yield stage
    yield Stage(unit_free_alm(tol=tol, inner="newton_cg"), 100, from_best=True)


def _stored_as(structure: str, problem: Structure, options: Options) -> Iterator[Stage]:
    stages = plan(Structure(problem.model.stored_as(structure)), options)
    return (replace(stage, structure=stage.structure or structure) for stage in stages)


def _for_training(problem: Structure, options: Options) -> Iterator[Stage]:
    if problem.is_network:
        yield _first_order_stage(options, None)
    elif options.structure == "auto" and costs.affords_dense(problem):
        # A few costly Newton steps finish a fit that is too ill-conditioned for L-BFGS. Among kinks the error
        # never falls, so there it is the kink watch that ends the first stage.
        yield _first_order_stage(options, _TRAINING_BUDGET, None if problem.has_kinks else _FIRST_ORDER_PATIENCE)
        yield Stage(InteriorPoint(tol=options.tol), 100, from_best=True, structure="dense")
    else:
        yield _first_order_stage(options, _TRAINING_BUDGET)
    yield Stage(unit_free_alm(tol=options.tol, inner="newton_cg"), 100, from_best=True)


def _first_order_stage(options: Options, budget: int | None, patience: int | None = None) -> Stage:
    """L-BFGS for training, where Hessian products do not pay.

    Short subproblems bring the multipliers along from the start. A weak penalty lets a network leave the flat
    region around its initial weights, and it is raised in earnest only in the second half of the stage.
    """
    solver = unit_free_alm(
        tol=options.tol,
        max_iterations=min(options.max_iterations, budget or options.max_iterations),
        inner="lbfgs",
        max_inner_iterations=10,
        rho0=0.3,
        gamma=1.6,
        tau=0.7,
        penalty_delay=0.5,
    )
    reason = "L-BFGS needs only gradients, and the functions pass through much data"
    return Stage(solver, budget, structure="matrix_free", patience=patience, reason=reason)


def _is_thin(problem: Structure) -> bool:
    patterns = problem.patterns if problem.has_hessian else None
    return patterns is not None and len(patterns[1].rows) <= _THIN_HESSIAN * problem.n


def _has_cheap_steps(problem: Structure, limit: float = CHEAP_STEP) -> bool:
    return takes_compiled_loop(problem) and costs.compiled_step(problem, limit) <= limit


def _pays_to_use_secants(problem: Structure) -> bool:
    """A fit has its own cheap curvature, or is trained first."""
    is_small = problem.n + problem.m <= SMALL and costs.is_hessian_costly(problem)
    return is_small and not (
        problem.residual_count or problem.is_network or problem.has_kinks or problem.is_quadratic_program
    )


def _pays_to_pretrain(problem: Structure) -> bool:
    """Newton's method is slow on a network far from a solution, and among kinks."""
    is_costly = costs.dense_hessian(problem) > NOTICEABLE
    return is_costly and problem.is_network and (not problem.is_warm or problem.has_kinks)
