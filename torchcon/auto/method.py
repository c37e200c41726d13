"""The default method: a plan of stages, each of which takes the rows that the earlier ones left unsolved."""

from contextlib import suppress
from copy import copy
from itertools import chain
from typing import Any, ClassVar

from torch import Tensor

from torchcon.auto.costs import affords_review
from torchcon.auto.plan import plan, takes_compiled_loop
from torchcon.auto.review import reviewed
from torchcon.auto.schedule import Schedule
from torchcon.auto.storage import INTERIOR_POINT, storage_for
from torchcon.batch.rows import choose
from torchcon.core.clock import OutOfTime
from torchcon.core.options import require_choice, require_count, require_flag
from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.start import measured
from torchcon.driver.state import State
from torchcon.globalisation.progress import Stall
from torchcon.methods.interior.smoothing import SmoothedInteriorPoint
from torchcon.model.base import Model
from torchcon.model.structure import Structure
from torchcon.nonsmooth.model import RewrittenModel
from torchcon.result import Result, Status
from torchcon.search.integers import solve_with_integers
from torchcon.solver.arguments import Arguments
from torchcon.solver.base import Solver

_STORAGES = {"dense": "dense matrices", "sparse": "sparse matrices", "matrix_free": "no matrices"}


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
    takes_cones: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("review", self.review)
        require_flag("scaling", self.scaling)
        require_count("restarts", self.restarts)
        require_choice("structure", self.structure, ["auto", "dense", "sparse", "matrix_free"])

    @property
    def scales_variables(self) -> bool:
        return self.scaling

    @property
    def has_compiled_loop(self) -> bool:
        return self.structure != "matrix_free" and not self.overrides_method_of(Auto)

    def structure_for(self, model: Model) -> str:
        storage = storage_for(Structure(model), self.structure)
        chosen = "lifted the problem" if storage.is_lifted else f"took {_STORAGES[storage.name]}"
        model.choices.storage = f"The plan {chosen}, since {storage.reason}."
        model.choices.is_lifted, model.choices.later_storage = storage.is_lifted, storage.later
        return storage.name

    def structure_for_gradients(self, model: Model) -> str:
        return model.structure if affords_review(Structure(model)) else "matrix_free"

    def with_structure(self, structure: str) -> Solver[Any]:
        solver = copy(self)
        solver.structure = structure
        return solver

    def matrix_order(self, model: Model) -> int:
        return INTERIOR_POINT.matrix_order(model)

    def for_rewritten(self, model: Model, tol: float) -> Solver[Any] | None:
        if model.is_network and self.structure_for(model) == "matrix_free":
            return None
        if not (isinstance(model, RewrittenModel) and model.rewriting.smoothed):
            return super().for_rewritten(model, tol)
        structure = self.structure_for(model)
        has_matrices = structure != "matrix_free" and model.has_hessian
        return SmoothedInteriorPoint(tol=tol, structure=structure) if has_matrices else None

    def search(self, given: Arguments) -> Result:
        return solve_with_integers(self, given)

    def run(self, model: Model, x: Tensor, context: SolveContext) -> Outcome:
        stages = plan(problem := Structure(model), self)
        first = next(stages)
        model.choices.method = model.choices.method or f"It began with {first.solver.name}, since {first.reason}."
        if self.restarts and not takes_compiled_loop(problem):
            self.warn_if_set("restarts", "on a problem that the compiled loop does not take")
        if not first.is_in_compiled_loop(model):  # Later stages, and the review, then need not measure it again.
            with suppress(OutOfTime), model.meter.interrupting():
                model = measured(model, first.solver.first_point(model, x))
        outcome = Schedule(chain([first], stages), model, x, context).completed()
        if (
            is_spent := outcome.status == Status.MAX_ITERATIONS
        ).any():  # Only the stages' own budgets may have run out.
            is_slow = is_spent & (outcome.stall == Stall.UNKNOWN) & (outcome.iterations < context.max_iterations)
            outcome = choose(is_slow, outcome.ended(Status.STALLED, Stall.SLOW), outcome)
        return reviewed(model, outcome, context) if self.review else outcome
