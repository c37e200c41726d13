"""The default method: a plan of stages, each of which takes the rows that the earlier ones left unsolved."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from torchcon.auto.review import SMALL, reviewed
from torchcon.auto.schedule import Schedule
from torchcon.auto.stages import Stage
from torchcon.auto.training import is_hessian_costly, is_training, pays_to_pretrain
from torchcon.derivatives.cost import FEW_CONSTRAINTS, prefers_products
from torchcon.derivatives.tape import Untraceable
from torchcon.driver.attempts import Attempts
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.solver import Solver
from torchcon.driver.state import State
from torchcon.inner.stiffness import is_preconditioned
from torchcon.kinks.model import RewrittenModel
from torchcon.linalg.factors import condensed_order
from torchcon.linalg.fill import MOST_MULTIPLICATIONS, Fill
from torchcon.linalg.ordering import eliminated_kkt
from torchcon.methods.alm import SafeguardedALM
from torchcon.methods.alm.normalised import NormalisedALM
from torchcon.methods.interior.compiled.attempts import Attempter, Effort, attempt
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.interior.quadratic import attempts as quadratic
from torchcon.methods.interior.smoothing import SmoothedInteriorPoint
from torchcon.methods.limited_memory_sqp import LimitedMemorySQP
from torchcon.methods.sqp import SQP
from torchcon.model.base import Model
from torchcon.model.torch_model import TorchModel
from torchcon.options import require_choice, require_count, require_flag

_DENSE_ORDER, _DENSE_JACOBIAN = 4000, 10**7
"""Up to this order a dense KKT matrix is affordable, and up to this many entries a dense Jacobian."""
_HESSIAN_ENTRIES = 10**9
"""A dense Hessian takes a pass through the functions for each variable. It may compute so many entries in all."""
_TRAINING_BUDGET, _FIRST_ORDER_PATIENCE = 100, 10
"""The subproblems for L-BFGS where Newton's method can take over, and those in which it must halve its error."""
_PATIENCE = 40
"""Hardly any run that solves a small problem goes so long without halving its error."""
_BRIEF_SUBPROBLEM, _BRIEF_BUDGET, _BRIEF_PATIENCE = 12, 15, 7
"""The limits of a first try without matrices, which suffice for a well-conditioned problem."""
_MOST_FACTORISED, _THIN_HESSIAN = 2 * 10**6, 5
"""If that fails, a problem gets sparse matrices up to so many variables, and so many entries in an average row of its
Hessian. A plane grid has five; the factor of a spatial grid, with seven, would fill in too much."""
_QUICK_FACTOR = 10**10
"""The multiplications of a factorisation that takes a few seconds."""
_SMALL_PROGRAM = 150
_ROWS_FOR_AN_ATTEMPT = 8
"""So many quadratic programs first try the compiled loop, whose steps are cheaper, although it takes more of them."""
_STEPS_BESIDE_KINKS = 20
"""An attempt cannot tell that a kink holds it up, so without restarts it takes no more steps."""
_INTERIOR_POINT = InteriorPoint()


class Auto(Solver[State]):
    """Runs ``interior_point`` where a KKT matrix is affordable, and otherwise a matrix-free method.

    Rows that fail, or use up their share of the iterations, go on to other methods: first from the best
    point so far, then from the start. All stages share ``max_iterations`` and ``time_limit``.

    Options:
        rewrite_kinks: whether kinks that stall the solve, as in ``abs``, ``max``, norms and ReLU, are replaced: by
            epigraphs where that is exact, and otherwise by a smoothing that is tightened.
        review: whether to check each solution to second order, leaving saddles and maxima and taking
            Newton steps on the active set for as long as they lower the objective.
        structure: ``"dense"`` or ``"sparse"`` matrices, ``"matrix_free"`` products, or ``"auto"`` to choose by
            the problem's size and sparsity.
        restarts: how many displaced starts a small compiled problem may try, each further from the given one, if
            ``interior_point`` fails from it. They come before the other methods, since they cost far less.
        scaling: whether to solve in variables that are divided by their typical sizes.
    """

    max_iterations: int = 3000
    rewrite_kinks: bool = True
    review: bool = True
    structure: str = "auto"
    restarts: int = 40
    scaling: bool = True

    smooths_kinks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("review", self.review)
        require_flag("scaling", self.scaling)
        require_count("restarts", self.restarts)
        require_choice("structure", self.structure, ["auto", "dense", "sparse", "matrix_free"])

    @property
    def scales_variables(self) -> bool:
        return self.scaling

    def structure_for(self, model: Model) -> str:
        if self.structure != "auto":
            return self.structure
        is_costly = is_hessian_costly(model)
        if (is_costly and model.m <= FEW_CONSTRAINTS and is_training(model)) or prefers_products(model.n, model.m):
            return "matrix_free"
        if _INTERIOR_POINT.structure_for(model) == "sparse" and _affords_factor(model):
            return "sparse"
        return "dense" if self._affords_dense(model) and not (is_costly and model.is_network) else "matrix_free"

    def _affords_dense(self, model: Model) -> bool:
        fits = self.matrix_order(model) <= _DENSE_ORDER and model.n * model.m <= _DENSE_JACOBIAN
        return fits and (model.n <= SMALL or (model.n * model.activations <= _HESSIAN_ENTRIES and model.has_hessian))

    def matrix_order(self, model: Model) -> int:
        return condensed_order(model.n, model.m_eq, model.m)

    def first_point(self, model: Model, x: Tensor) -> Tensor:
        return next(self._plan(model)).solver.first_point(model, x)

    def attempt(self, model: Model, x: Tensor, context: SolveContext) -> Attempts | None:
        name, is_watched = MethodName(_INTERIOR_POINT.name, _INTERIOR_POINT.advice), context.log.is_watched
        if self._takes_predictor_corrector(model) and len(x) < _ROWS_FOR_AN_ATTEMPT:
            return None
        if _takes_compiled_loop(model):
            # A callback must see every iteration, so then an attempt serves only to find a better start.
            restarts, steps = self.restarts, context.max_iterations
            if context.wariness is not None and not context.wariness.allows_restarts:
                restarts, steps = 0, min(steps, _STEPS_BESIDE_KINKS)
            attempter = self._attempter(model, context.tol, steps, restarts) if restarts or not is_watched else None
            return None if attempter is None else attempt(attempter, name, x, context)
        if self.restarts:
            self.warn_if_set("restarts", "on a problem that the compiled loop does not take")
        if isinstance(model, TorchModel) and model.structure == "dense" and not is_watched:
            return quadratic.attempt(name, model, x, context) if model.is_quadratic_program else None
        return None

    def _attempter(self, model: Model, tol: float, max_iterations: int, restarts: int = 0) -> Attempter | None:
        effort = Effort(self.review, restarts)
        return (
            Attempter.of(_INTERIOR_POINT, model, tol, max_iterations, effort) if _takes_compiled_loop(model) else None
        )

    def for_rewritten(self, model: Model, tol: float) -> Solver[Any] | None:
        if model.is_network and self.structure_for(model) == "matrix_free":
            return None
        if not (isinstance(model, RewrittenModel) and model.rewriting.smoothed):
            return super().for_rewritten(model, tol)
        structure = self.structure_for(model)
        has_matrices = structure != "matrix_free" and model.has_hessian
        return SmoothedInteriorPoint(tol=tol, structure=structure) if has_matrices else None

    def run(self, model: Model, x: Tensor, context: SolveContext) -> Outcome:
        return Schedule(self._plan(model), model, x, context).completed()

    def reviewed(self, model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
        return reviewed(model, outcome, context) if self.review else outcome

    def _takes_predictor_corrector(self, model: Model) -> bool:
        """The general method does better from a warm start, and on a program so small that only overheads count."""
        if not isinstance(model, TorchModel) or model.warm is not None or model.n + model.m <= _SMALL_PROGRAM:
            return False
        if model.is_compiled:
            return self.structure != "dense" and model.structure != "matrix_free" and model.is_quadratic_program
        may_compile = self.codegen is not False and model.lower.device.type == "cpu"
        return may_compile and model.structure == "sparse" and model.is_quadratic_program

    def _first_order_stage(self, budget: int | None, patience: int | None = None) -> Stage:
        """L-BFGS for training, where Hessian products do not pay.

        Short subproblems bring the multipliers along from the start. A weak penalty lets a network leave the flat
        region around its initial weights, and it is raised in earnest only in the second half of the stage.
        """
        solver = SafeguardedALM(
            tol=self.tol,
            max_iterations=min(self.max_iterations, budget or self.max_iterations),
            inner="lbfgs",
            max_inner_iterations=10,
            rho0=0.3,
            gamma=1.6,
            tau=0.7,
            penalty_delay=0.5,
        )
        return Stage(solver, budget, structure="matrix_free", patience=patience)

    def _training_plan(self, model: Model) -> Iterator[Stage]:
        if model.is_network:
            yield self._first_order_stage(budget=None)
        elif self.structure == "auto" and self._affords_dense(model):
            # A few costly Newton steps finish a fit that is too ill-conditioned for L-BFGS. Among kinks the error
            # never falls, so there it is the kink watch that ends the first stage.
            yield self._first_order_stage(_TRAINING_BUDGET, None if model.has_kinks else _FIRST_ORDER_PATIENCE)
            yield Stage(InteriorPoint(tol=self.tol), budget=100, from_best=True, structure="dense")
        else:
            yield self._first_order_stage(_TRAINING_BUDGET)
        yield Stage(SafeguardedALM(tol=self.tol, inner="newton_cg"), budget=100, from_best=True)

    def _matrix_free_plan(self, model: Model) -> Iterator[Stage]:
        tol, is_as_written = self.tol, not isinstance(model, RewrittenModel)
        if is_preconditioned(model.n, model.m):
            alm: SafeguardedALM = NormalisedALM(tol=tol, inner="lbfgs", rho0=5, tau=0.1, inner_reduction=0.1)
            stage = Stage(alm, budget=25)
        else:
            alm = SafeguardedALM(tol=tol, inner="newton_cg", rho0=1, inner_reduction=0.1)
            stage = Stage(alm, budget=40)
        is_only_large = self.structure == "auto" and is_as_written and prefers_products(model.n, model.m)
        may_factorise = is_only_large and model.n <= _MOST_FACTORISED
        if LimitedMemorySQP.suits(model) and is_as_written:
            yield Stage(LimitedMemorySQP(tol=tol), budget=100, patience=_FIRST_ORDER_PATIENCE)
        elif may_factorise:
            brief = replace(alm, max_inner_iterations=_BRIEF_SUBPROBLEM)
            yield Stage(brief, budget=_BRIEF_BUDGET, patience=_BRIEF_PATIENCE)
            stage.from_best = True
        # The plan is read this far only once a row has failed, so an easy problem never pays for a sparsity pattern.
        if may_factorise and _is_cheap_to_factorise(model):
            yield Stage(InteriorPoint(tol=tol), budget=200, structure="sparse", patience=_PATIENCE)
        yield stage
        yield Stage(SafeguardedALM(tol=tol, inner="newton_cg"), budget=100, from_best=True)

    def _plan(self, model: Model) -> Iterator[Stage]:
        """The budgets are a few times what each method needs on the problems that it solves at all."""
        tol = self.tol
        if self._takes_predictor_corrector(model):
            from torchcon.methods.interior.sparse_quadratic.method import PredictorCorrector  # It imports SciPy.

            yield Stage(PredictorCorrector(tol=tol), budget=300, structure="sparse")
        is_as_written = not isinstance(model, RewrittenModel)
        if self.structure == "auto" and model.structure == "dense" and is_as_written and pays_to_pretrain(model):
            yield self._first_order_stage(_TRAINING_BUDGET)
            yield Stage(InteriorPoint(tol=tol), budget=500, from_best=True, patience=4 * _PATIENCE)
        if model.structure == "matrix_free" and is_as_written and is_training(model):
            yield from self._training_plan(model)
        elif model.structure == "matrix_free":
            yield from self._matrix_free_plan(model)
        elif model.n + model.m > SMALL:
            yield Stage(InteriorPoint(tol=tol), budget=500, patience=4 * _PATIENCE)
            yield Stage(InteriorPoint(tol=tol, barrier="monotone", scaling=False), budget=1000)
            structure = "matrix_free" if model.structure == "sparse" else None
            yield Stage(SafeguardedALM(tol=tol), budget=100, structure=structure, doubts_infeasibility=False)
        else:
            # From a warm start, or on a BFGS model, SQP is the faster of the two, unless the other is compiled.
            interior = InteriorPoint(tol=tol)
            is_interior_faster = model.structure == "sparse" or interior.is_compiled(model)
            interior_first = is_interior_faster or (model.has_hessian and model.warm is None)
            one, other = (InteriorPoint, SQP) if interior_first else (SQP, InteriorPoint)
            yield Stage(interior if interior_first else SQP(tol=tol), budget=200, patience=_PATIENCE)
            yield Stage(other(tol=tol), budget=100, from_best=True, structure="dense", patience=_PATIENCE)
            yield Stage(other(tol=tol), budget=300, structure="dense", patience=2 * _PATIENCE)
            yield Stage(
                InteriorPoint(tol=tol, barrier="monotone", scaling=False),
                budget=300,
                structure="dense",
                patience=2 * _PATIENCE,
            )
            yield Stage(SafeguardedALM(tol=tol), budget=40, structure="dense")
            yield Stage(SQP(tol=tol), budget=300, from_best=True, structure="dense")
            yield Stage(one(tol=tol), budget=None, from_best=True, structure="dense")


def _is_cheap_to_factorise(model: Model) -> bool:
    if not (isinstance(model, TorchModel) and model.has_hessian):
        return False
    found = model.path.patterns(forced=False)
    return (
        not isinstance(found, Untraceable) and len(found[1].rows) <= _THIN_HESSIAN * model.n and _affords_factor(model)
    )


def _affords_factor(model: Model) -> bool:
    """With few constraints, products do well, so a factorisation must be quick to compete."""
    most = _QUICK_FACTOR if model.m <= FEW_CONSTRAINTS else MOST_MULTIPLICATIONS
    if not isinstance(model, TorchModel) or Fill.when_dense(model.n + model.m).is_within(most):
        return True
    if isinstance(found := model.path.patterns(forced=False), Untraceable):
        return False
    fill = eliminated_kkt(found[1], found[0], model.is_compiled).fill
    if not fill.is_within(most):
        model.note_why_not_sparse(f"A sparse factor would fill in to {fill.entries:,.0f} entries, so none was formed.")
    return fill.is_within(most)


def _takes_compiled_loop(model: Model) -> bool:
    return model.structure != "matrix_free" and _INTERIOR_POINT.is_compiled(model)
