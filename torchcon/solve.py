"""The front door."""

from collections.abc import Callable
from typing import Any

from torchcon.auto import Auto
from torchcon.core.host import outside_compilation
from torchcon.core.options import unknown
from torchcon.methods.alm import SafeguardedALM, StandardALM
from torchcon.methods.barrier import Barrier
from torchcon.methods.feasible.null_space import NullSpace
from torchcon.methods.feasible.reduced_gradient import GRG, ConvexSimplex, ReducedGradient
from torchcon.methods.homotopy import Homotopy, HomotopyQN
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.martensson import GeneralizedLagrangian, Hestenes, MultiplierLinearized, MultiplierNewton
from torchcon.methods.nakayama_orimo import Multiplier, PrimalDualQN, QNMultiplier
from torchcon.methods.newton_kkt import NewtonKKT
from torchcon.methods.penalty import ExactPenalty, QuadraticPenalty
from torchcon.methods.sqp import RQP, SQP
from torchcon.problem import Problem
from torchcon.result import Progress, Result
from torchcon.solver.base import Solver

METHODS: dict[str, type[Solver[Any]]] = {
    "auto": Auto,
    "standard_alm": StandardALM,
    "safeguarded_alm": SafeguardedALM,
    "multiplier": Multiplier,
    "qn_multiplier": QNMultiplier,
    "primal_dual_qn": PrimalDualQN,
    "generalized_lagrangian": GeneralizedLagrangian,
    "hestenes": Hestenes,
    "multiplier_newton": MultiplierNewton,
    "multiplier_linearized": MultiplierLinearized,
    "interior_point": InteriorPoint,
    "sqp": SQP,
    "rqp": RQP,
    "newton_kkt": NewtonKKT,
    "homotopy": Homotopy,
    "homotopy_qn": HomotopyQN,
    "null_space": NullSpace,
    "reduced_gradient": ReducedGradient,
    "convex_simplex": ConvexSimplex,
    "grg": GRG,
    "barrier": Barrier,
    "quadratic_penalty": QuadraticPenalty,
    "exact_penalty": ExactPenalty,
}


def make_solver(method: str | Solver[Any], **options: Any) -> Solver[Any]:
    """The solver that a name and options stand for."""
    if isinstance(method, Solver):
        if options:
            raise TypeError(
                f"The options {', '.join(options)} cannot change a solver instance. Give them to its constructor."
            )
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a key of torchcon.METHODS or a solver instance, not {method!r}.")
    if method not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    return METHODS[method](**options)


@outside_compilation
def solve(
    problem: Problem,
    x0: Any,
    *,
    method: str | Solver[Any] = "auto",
    params: Any = None,
    batched: bool = False,
    warm_start: Result | None = None,
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
    x_scale: Any = None,
    **options: Any,
) -> Result:
    """Find a local solution of ``problem``. A numerical failure is a status of the result, not an exception.

    The result carries gradients to ``params``, the bounds, and any tensor that the functions capture.

    Args:
        problem: the functions and bounds.
        x0: a tensor of any shape, a dict of tensors or a module, whose device and dtype the solve uses.
            Integers, lists and NumPy arrays become float64.
        method (default "auto"): a key of ``METHODS``, or a solver instance.
        params (default None): a tensor or dict of tensors; if given, the functions are called as ``f(x, params)``.
        batched (default False): whether every tensor in ``x0`` and ``params`` leads with a batch dimension.
        warm_start (default None): an earlier result whose multipliers are reused. Pass its ``x`` as ``x0`` to
            reuse that too.
        callback (default None): called with a ``Progress`` after each iteration; returning True stops the solve.
        verbose (default False): whether to print a line for each iteration, and after the first 50 one a second.
        x_scale (default None): the variables' typical sizes, structured like a bound. Those that are left out are
            found from the start, the bounds and the derivatives.
        options: settings of the method, which ``help(torchcon.METHODS[method])`` lists. All methods take ``tol``,
            ``max_iterations``, ``time_limit`` and ``codegen``.

    Returns:
        A ``Result``. Check its ``success`` or ``status``.

    Raises:
        TypeError: for an argument of the wrong type, or an unknown option.
        ValueError: for shapes that do not fit, a start that is not finite, crossed bounds, an option outside its
            range, or functions that are random or cut the autograd graph.
        OutsideClassError: if the method's mathematics does not cover the problem.
    """
    given = {"params": params, "batched": batched, "warm_start": warm_start, "x_scale": x_scale}
    return make_solver(method, **options)(problem, x0, callback=callback, verbose=verbose, **given)
