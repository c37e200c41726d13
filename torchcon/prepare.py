"""A solver for one problem that is solved again and again."""

import io
import pickle
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from torchcon.core.host import outside_compilation
from torchcon.kernels.compilation import CompilationError
from torchcon.model.preparation import Preparation
from torchcon.model.torch_model import TorchModel
from torchcon.model.user import UserModel
from torchcon.problem import FUNCTIONS, Problem
from torchcon.result import Progress, Result
from torchcon.shortcut import Inputs, Shortcut
from torchcon.solve import make_solver
from torchcon.solver.arguments import PREPARATIONS, Arguments
from torchcon.solver.base import Solver
from torchcon.solver.call import call
from torchcon.solver.progress_table import printing


class PreparedSolver(torch.nn.Module):
    """What ``prepare`` returns. Calling it solves its problem; see ``forward``.

    Args:
        problem: the functions and bounds.
        solver: the method, with its options.
        batched: whether the inputs of every call lead with a batch dimension.
        x_scale (default None): the variables' typical sizes, as in ``solve``.
    """

    x_scale: Any = None

    def __init__(self, problem: Problem, solver: Solver[Any], batched: bool, x_scale: Any = None) -> None:
        super().__init__()
        self.problem, self.solver, self.batched, self.x_scale = problem, solver, batched, x_scale
        self._preparation = Preparation()
        self._shortcuts: dict[Hashable, Shortcut] = {}

    @outside_compilation
    def forward(
        self,
        x0: Any,
        *,
        params: Any = None,
        warm_start: Result | None = None,
        callback: Callable[[Progress], Any] | None = None,
        verbose: bool = False,
    ) -> Result:
        """Solve from ``x0``. The result is as in ``solve``.

        So are ``params``, ``warm_start``, ``callback`` and ``verbose``.
        """
        solver, preparation = self.solver, self._preparation
        if _is_intercepted(solver):
            token = PREPARATIONS.set({solver: preparation})
            try:
                given = {"params": params, "batched": self.batched, "warm_start": warm_start, "x_scale": self.x_scale}
                return solver(self.problem, x0, callback=callback, verbose=verbose, **given)
            finally:
                PREPARATIONS.reset(token)
        is_plain = callback is None and verbose is False and not (solver._parameters or solver._buffers)
        inputs = Inputs.read(x0, params) if is_plain else None
        form = None if inputs is None else _form(solver, inputs, warm_start)
        shortcut = self._shortcuts.get(form)
        if inputs and shortcut and (result := self._by_shortcut(shortcut, inputs, warm_start)) is not None:
            return result
        with printing(callback, verbose) as watch:
            arguments = self.problem, x0, params, self.batched, warm_start, watch, self.x_scale, preparation
            result, model = call(solver, Arguments(*arguments))
        if (
            inputs
            and model
            and not (shortcut and shortcut.is_for(model))
            and (shortcut := self._keep_shortcut(form, model))
        ):
            # So that even the residuals' rounding is as later.
            return self._by_shortcut(shortcut, inputs, warm_start) or result
        return result

    def _by_shortcut(self, shortcut: Shortcut, inputs: Inputs, warm_start: Result | None) -> Result | None:
        analysis = self._preparation.updated(self.problem, shortcut.model.analysis, shortcut.lower)
        with suppress(CompilationError):
            return None if analysis is None else shortcut.solve(inputs, analysis.captured, warm_start)
        return None

    def _keep_shortcut(self, form: Hashable, model: UserModel | None) -> Shortcut | None:
        holds = isinstance(model, TorchModel) and self._preparation.updated(self.problem, model.analysis, model.lower)
        if model and holds and (shortcut := Shortcut.after(model, self.solver, self.batched)) is not None:
            # Only those of the present batch size can be used again, and they share their bounds.
            kept = {key: each for key, each in self._shortcuts.items() if each.is_for(model)}
            self._shortcuts = kept | {form: shortcut}
            return shortcut
        return None

    def __getstate__(self) -> dict[str, Any]:
        """A copy analyses the problem again at its first call."""
        functions: dict[str, Any] = {
            role: _ByValue(own) for role in FUNCTIONS if _is_local(own := getattr(self.problem, role))
        }
        fresh = {"problem": replace(self.problem, **functions), "_preparation": Preparation(), "_shortcuts": {}}
        return super().__getstate__() | fresh


@outside_compilation
def prepare(
    problem: Problem,
    x0: Any,
    *,
    method: str | Solver[Any] = "auto",
    params: Any = None,
    batched: bool = False,
    x_scale: Any = None,
    **options: Any,
) -> PreparedSolver:
    """Analyse and check a problem once, for many solves. Where it is compiled, its functions are not called again.

    Each call solves the problem as it is then: whatever the functions read is watched. New values cost nothing if they
    come through ``params``, ``x0``, the bounds or a captured floating tensor. Any other change, such as that of a
    Python number, a shape or a dtype, makes the call analyse the problem again. The batch size may change freely.

    Args:
        problem: the functions and bounds.
        x0: a typical start.
        method (default "auto"): a key of ``METHODS``, or a solver instance.
        params (default None): typical parameters.
        batched (default False): whether ``x0`` and ``params`` lead with a batch dimension, here and in every call.
        x_scale (default None): the variables' typical sizes, as in ``solve``.
        options: settings of the method.

    Returns:
        A module that is called as ``prepared(x0, params=..., warm_start=..., callback=...)``, and returns a ``Result``.

    Raises:
        ValueError: and the other errors of ``solve``, for the same mistakes.
    """
    prepared = PreparedSolver(problem, make_solver(method, **options), batched, x_scale)
    with torch.no_grad():
        # One iteration sets up all that the others need.
        given = Arguments(problem, x0, params, batched, None, lambda _: True, x_scale, prepared._preparation)
        model = call(prepared.solver, given)[1]
        if (inputs := Inputs.read(x0, params)) and not prepared.solver.state_dict():
            prepared._keep_shortcut(_form(prepared.solver, inputs, None), model)
    return prepared


def _is_intercepted(solver: Solver[Any]) -> bool:
    """Whether a hook, or a ``forward`` of the user's, expects to see each call."""
    return bool(solver._forward_hooks or solver._forward_pre_hooks) or type(solver).forward is not Solver.forward


def _form(solver: Solver[Any], inputs: Inputs, warm_start: Result | None) -> tuple[Any, ...]:
    """Calls of one form can share a shortcut. The solver's options are in it, since they can be assigned to."""
    options = [item for item in vars(solver).items() if type(item[1]) in (str, int, float, bool)]
    return type(solver), warm_start is None, len(inputs.starts), *inputs.form, *options


def _is_local(function: Any) -> bool:
    return "<" in getattr(function, "__qualname__", "") and not hasattr(function, "__self__")


def load_function(python: str, pickled: bytes) -> Any:
    """What a pickle calls for a lambda. Its bytecode would crash any other version of Python."""
    if python != sys.implementation.cache_tag:
        raise pickle.UnpicklingError(
            f"This prepared solver holds a lambda or a nested function that was saved by {python}, and cannot run on "
            f"{sys.implementation.cache_tag}. Prepare the problem again, or define its functions in a module."
        )
    return pickle.loads(pickled)


class _ByValue:
    """A lambda or a nested function, which ``pickle`` cannot name. It is stored with copies of what it captures."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __deepcopy__(self, _: Any) -> Callable[..., Any]:
        return self.function

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        name, file = self.function.__qualname__, io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> None:
                if isinstance(value, PreparedSolver) or (isinstance(value, torch.Tensor) and value.requires_grad):
                    raise pickle.PicklingError(
                        f"{name} captures a trainable tensor or its own module, and a pickled copy would no longer "
                        "share them. Make it a method of the module."
                    )

        Pickler(file).dump(self.function)
        return load_function, (sys.implementation.cache_tag, file.getvalue())
