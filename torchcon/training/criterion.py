"""The safeguarded augmented Lagrangian method as a loss module."""

from typing import Any

import torch
from torch import Tensor, distributed

from torchcon.batch.layout import Layout
from torchcon.batch.tensors import ROUNDING
from torchcon.core.options import require_between, require_choice, require_count, require_flag
from torchcon.training import constraints, steps
from torchcon.training.alerts import Alerts
from torchcon.training.constraints import Shapes
from torchcon.training.state import VERSION, Saved, State, from_version_1, moved_state, new_state, read_saved
from torchcon.training.updates import MARGIN, Rule

_METHODS = ("safeguarded_alm", "standard_alm", "pi", "ascent")
_FIXED_RATE, _FIXED_PENALTY = 0.01, 0.3


def _tensor(name: str) -> Any:
    """A tensor of the state, which is empty until the first call."""
    return property(lambda self: self._state[name] if self._state else torch.zeros(0, dtype=torch.float64))


class ConstrainedLoss(torch.nn.Module):
    """Turns a loss and constraints ``h = 0`` and ``g <= 0`` into one number for any optimiser to minimise.

        criterion = torchcon.ConstrainedLoss()
        criterion(loss, equality=h, inequality=g).backward()

    It returns ``loss + lambda . c``, where c holds all m constraints. In training mode it then updates u:

        lambda  =  P(u + rho (S c + (1 - S) a))
        u      <-  P(u + 0.04 G K (c + e)),    rho = 0.6 K,    K = (U + 0.05 F / (C sqrt m)) / (R + 0.05 C)

    P sets an inequality's negative multiplier to zero. A constraint has the recent mean a, the recent root mean
    square R, and the root mean square C so far. U is the recent size of u, and F the standard deviation of the loss
    so far. So a lasting violation raises its multiplier by a fixed share in each step, whatever the units. S is the
    share of R^2 that is no noise, since noise in the penalty would bias the gradient, and e is two standard errors of
    an inequality, or more among many.

    G is near 1 for a clear violation, and falls to 0.15 for one that may be noise. It also falls while the optimiser
    is on its way to the constraint, since the multiplier would overshoot, and it rises while a violation stands beside
    a loss that has gone flat. The manual's page on training has its equation, and the form with ``samples``.

    Args:
        method (default "safeguarded_alm"): the update of the multipliers. ``"standard_alm"`` omits the safeguard.
            ``"pi"`` is a PI controller with a fixed ``rate`` and ``penalty``, and ``"ascent"`` has a fixed ``rate``
            and no penalty.
        rate (default None): a fixed rate of dual ascent, by which a constraint's value is multiplied and added to its
            multiplier. None adapts it, or for ``"pi"`` and ``"ascent"`` means 0.01.
        penalty (default None): a fixed weight of the quadratic penalty. None adapts it, or for ``"pi"`` means 0.3.
        bound (default 100000.0): the safeguard's cap on a multiplier, as a multiple of max(F, 1) / C. A multiplier at
            the cap gives a warning.
        samples (default None): the size of the data set, if each sample has constraints and multipliers of its own.
        accumulation (default 1): the number of calls for each step of the optimiser. Their mean makes one update.
        synchronised (default True): whether the processes of ``torch.distributed`` average their batches. All of them
            must then make the same calls in training mode.

    Attributes:
        multipliers: lambda, with the equalities first. With ``samples``, it has a row for each.
        penalties: rho.
        estimates: u.
        violations: a, or with ``samples`` each one's last c.

    Raises:
        TypeError: for an option of the wrong type.
        ValueError: for an option outside its range.
    """

    multipliers, estimates, violations, penalties = map(
        _tensor, ("multipliers", "estimates", "violations", "penalties")
    )
    lowest = _tensor("lowest")

    def __init__(
        self,
        method: str = "safeguarded_alm",
        *,
        rate: float | None = None,
        penalty: float | None = None,
        bound: float = 1e5,
        samples: int | None = None,
        accumulation: int = 1,
        synchronised: bool = True,
    ) -> None:
        super().__init__()
        require_choice("method", method, _METHODS)
        for name, value in {"rate": rate, "penalty": penalty, "bound": bound}.items():
            if value is not None or name == "bound":
                require_between(name, value, 0)
        require_count("samples", 1 if samples is None else samples, 1)
        require_count("accumulation", accumulation, 1)
        require_flag("synchronised", synchronised)
        if method == "ascent" and penalty is not None:
            raise ValueError("Plain ascent has no penalty. Use method='pi'.")
        margin = MARGIN
        if method in ("pi", "ascent"):
            rate, penalty, margin = rate or _FIXED_RATE, (penalty or _FIXED_PENALTY) * (method == "pi"), 0
        self.method, self.samples, self.accumulation, self.synchronised = method, samples, accumulation, synchronised
        self._rule = Rule(rate, penalty, bound if method == "safeguarded_alm" else None, margin)
        self._shapes: Shapes | None = None
        self._layouts: list[Layout] = []
        self._alerts = Alerts()
        self._state: State = {}
        """It holds no buffers, since wrappers copy those between processes and between averaged models."""

    def forward(
        self,
        loss: Tensor,
        equality: Any = None,
        inequality: Any = None,
        *,
        equality_surrogate: Any = None,
        inequality_surrogate: Any = None,
        equality_mask: Any = None,
        inequality_mask: Any = None,
        index: Tensor | None = None,
    ) -> Tensor:
        """The Lagrangian of one batch. A batch with a value that is not finite changes no multiplier.

        Args:
            loss: one number.
            equality (default None): a tensor of any shape, or a list, tuple or dict of tensors.
            inequality (default None): the same.
            equality_surrogate (default None): shaped like ``equality``. The gradient comes from it, and the
                multipliers from ``equality``, which then needs no gradient.
            inequality_surrogate (default None): the same for ``inequality``, such as a hinge for an error rate.
            equality_mask (default None): Booleans shaped like ``equality``, which are False for a constraint that this
                batch does not show. Its value is ignored, and its multiplier stays. A dict may leave out keys.
            inequality_mask (default None): the same for ``inequality``.
            index (default None): with ``samples``, the batch's places in the data set. Each constraint then leads with
                the batch dimension, the result has their mean, and each multiplier uses its own sample's value.

        Returns:
            The number to call ``backward`` on, in float32 at the least.

        Raises:
            TypeError: for an argument that is no real tensor, or a mask that is not Boolean.
            ValueError: if the constraints' shapes differ from those of the first call, the surrogates or the masks.
        """
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError("The loss must be a tensor with one entry. Reduce it with .mean().")
        if (index is None) != (self.samples is None):
            raise ValueError("Constraints by sample need both ConstrainedLoss(samples=...) and index=... in each call.")
        dtype, given, smooth = torch.promote_types(loss.dtype, torch.float32), [equality, inequality], None
        batch, is_compiling = () if index is None else (len(index),), torch.compiler.is_compiling()
        values, shapes = constraints.flattened(given, batch, dtype)
        tracked, is_seen = values, constraints.flattened_masks([equality_mask, inequality_mask], shapes, values)
        if equality_surrogate is not None or inequality_surrogate is not None:
            surrogates = equality_surrogate, inequality_surrogate
            smooth = [own if other is None else other for own, other in zip(given, surrogates, strict=True)]
            tracked, smooth_shapes = constraints.flattened(smooth, batch, dtype)
            constraints.require_same(shapes, smooth_shapes)
        if is_compiling or not self._layouts or shapes != self._shapes or self.lowest.device != loss.device:
            self._prepare(constraints.nestings(given), shapes, loss.device)
        values = values.detach().double()
        if is_seen is not None:
            values, tracked = values.where(is_seen, 0.0), tracked.where(is_seen, 0.0)
        index = None if index is None else index.to(loss.device, non_blocking=index.is_cpu)
        if self.training:
            is_shared = self.synchronised and distributed.is_available() and distributed.is_initialized()
            step = steps.Step(self._state, self._rule, self.accumulation, ROUNDING * torch.finfo(dtype).eps, is_shared)
            multipliers = step.take(loss.detach().reshape(1).double(), values, is_seen, index)
            if not is_compiling:
                self._alerts.after_call(step, self._layouts, (smooth or given) if loss.requires_grad else [None, None])
        else:
            multipliers = steps.multipliers(self._state, self._rule, values, index)
        products = multipliers.to(dtype) * tracked
        return loss + (products.sum() if index is None else products.sum(1).mean())

    def _prepare(self, nestings: list[Any], shapes: Shapes, device: torch.device) -> None:
        """The first call settles the constraints' shapes, and the state follows the loss from device to device."""
        if self._shapes is None:
            self._shapes, self._state = shapes, new_state(shapes, self.samples, device)
        constraints.require_same(self._shapes, shapes)
        if self.lowest.device != device:
            self._state = moved_state(self._state, device)
        self._layouts = self._layouts or constraints.layouts(nestings, shapes)

    # This is the mark of torch.compiler.assume_constant_result, which takes over a second to import. The method runs
    # while a step is traced, and so the first step has the same graph as the others.
    _prepare._dynamo_marked_constant = True  # type: ignore[attr-defined]

    @property
    def eq_multipliers(self) -> Any:
        """Those of the equalities, structured like them; None until the first call, also after loading a state."""
        return self._structured(0)

    @property
    def ineq_multipliers(self) -> Any:
        """The same for the inequalities."""
        return self._structured(1)

    def _structured(self, kind: int) -> Any:
        if not self._layouts:
            return None
        parts = self.multipliers.split([each.size for each in self._layouts], -1)
        return self._layouts[kind].unflatten(parts[kind].clone())

    def get_extra_state(self) -> Saved:
        """What ``state_dict`` holds: a version, and a dict of named tensors."""
        return VERSION, {"shapes": self._shapes, **self._state}

    def set_extra_state(self, state: Saved) -> None:
        """Take up the ``state`` that ``get_extra_state`` gave. One that does not fit raises a ``ValueError``."""
        try:
            self._shapes, self._state = read_saved(state, self.samples, self._shapes if self._layouts else None)
        except ValueError as error:
            raise ValueError(f"This ConstrainedLoss cannot load the checkpoint, since {error}.") from None
        self._layouts, self._alerts = self._layouts if self._state else [], Alerts()

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *others: Any, **options: Any) -> None:
        if isinstance(old := state_dict.get(key := prefix + "_extra_state"), dict):
            state_dict[key] = from_version_1(state_dict, prefix, old["calls"], old["shapes"], self.accumulation)
        super()._load_from_state_dict(state_dict, prefix, *others, **options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" not in state:  # It was pickled with the first version of the state.
            saved = from_version_1(state["_buffers"], "", state.pop("_calls"), state["_shapes"], state["accumulation"])
            rule = state["_rule"]._replace(margin=MARGIN * bool(state["_rule"].margin))
            state |= {"_state": read_saved(saved, state["samples"], None)[1], "_rule": rule, "_alerts": Alerts()}
        super().__setstate__(state)

    def extra_repr(self) -> str:
        """The options, as the module prints them."""
        rule = self._rule
        return f"method={self.method!r}, rate={rule.rate!r}, penalty={rule.penalty!r}, bound={rule.bound!r}"
