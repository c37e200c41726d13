"""The safeguarded augmented Lagrangian method as a loss module."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, distributed

from torchcon.batch.layout import Layout, map_leaves
from torchcon.core.options import require_between, require_choice, require_count, require_flag
from torchcon.training import updates
from torchcon.training.constraints import KINDS, Shapes, flattened, warn_of_missing_gradients
from torchcon.training.updates import Duals, Losses, Packed, Rule

_METHODS = ("safeguarded_alm", "standard_alm", "pi", "ascent")
_BUFFERS = (*Packed._fields, "lowest", "gathered")
_FIXED_RATE, _FIXED_PENALTY = 0.01, 0.3
_CALLS_BETWEEN_CHECKS = 100
"""So often the estimates are compared with their bound."""


class ConstrainedLoss(torch.nn.Module):
    """Turns a loss and constraints ``h = 0`` and ``g <= 0`` into one number for any optimiser to minimise.

        criterion = torchcon.ConstrainedLoss()
        criterion(loss, equality=h, inequality=g).backward()

    It returns ``loss + lambda . c``, where c holds all the constraints. In training mode it then updates lambda:

        M       =  U + 0.2 F / (m C)
        r       =  0.035 B M min(1, S + 12 D^2) / ((R + 0.3 C) (1 + W^2))
        u      <-  clip(P(u + r c), -bound F / C, bound F / C)
        rho     =  (0.4 M + A) / (R + 0.3 C)
        lambda <-  P(u + rho a),   with a = S c + (1 - S) b + 3 Q (c - c')

    P sets an inequality's negative multiplier to zero, and m is the number of constraints. C is the root mean square of
    a constraint so far, and R the same over recent batches. F is the loss's standard deviation so far plus 1% of its
    mean, at their greatest. U is a moving average of |u|. So the units of the loss and of each constraint do not
    matter. A is the standard deviation of u over the last 500 steps or so, which raises the penalty until it damps an
    oscillation.

    W = U dc / (df + 0.1 F) guards against windup, where dc is the recent fall in the violation and df the change in the
    loss. It is large if the optimiser is already heading for the constraint as fast as its learning rate allows. B is
    1, but up to 26 in the first 80 steps or so if the loss collapses to zero while a violation stands.

    S = max(0.06, (1 - N / R^2)^2) keeps a noisy constraint from shaking its multiplier, which would slow the training.
    N is the variance of c over a few batches, at most R^2, and b is the mean of c over recent ones. D is a slow average
    of c / R, so a lasting violation restores the rate.

    The last term of a damps the quick oscillation that an optimiser's momentum would cause. c' is the previous batch's
    c. Q is the recent mean of +1 for each change in c that keeps its sign and -1 for any other, or 0 if that mean is
    negative, as it is for a noisy constraint. ``"pi"`` and ``"ascent"`` omit this term.

    The gradient is the augmented Lagrangian's, with a in place of c in the penalty. As a comes from earlier batches,
    its noise does not bias the answer, as the noise in a squared violation would.

    With ``samples``, each sample has its own u, and its turn comes once in T steps. Its own c stands in for a, and

        rho  =  (1.1 (U + 0.7 F / (m C)) + 0.2 |u|) / (R + 0.04 C),      r  =  0.45 rho T / (T + 30)

    Here U is the recent root mean square of u over the samples, and R that of (lambda - u) / rho.

    Args:
        method (default "safeguarded_alm"): the update of the multipliers. ``"standard_alm"`` omits the safeguard.
            ``"pi"`` is a PI controller with a fixed ``rate`` and ``penalty``, and ``"ascent"`` has a fixed ``rate``
            and no penalty.
        rate (default None): a fixed rate of dual ascent, by which a constraint's value is multiplied and added to its
            multiplier. None adapts it, or for ``"pi"`` and ``"ascent"`` means 0.01.
        penalty (default None): a fixed weight of the quadratic penalty. None adapts it, or for ``"pi"`` means 0.3.
        bound (default 100000.0): the safeguard's cap on a multiplier, relative to the spread of the loss divided by the
            size of the constraint. A multiplier at the cap gives a warning.
        samples (default None): the size of the data set, if each sample has constraints and multipliers of its own.
        accumulation (default 1): the number of calls for each step of the optimiser. Their mean makes one update.
        synchronised (default True): whether the processes of ``torch.distributed`` average their batches. All of them
            must then make the same calls in training mode.

    Attributes:
        multipliers: lambda, with the equalities first. With ``samples``, it has a row for each.
        penalties: rho.
        estimates: u.
        violations: a.

    Raises:
        TypeError: for an option of the wrong type.
        ValueError: for an option outside its range.
    """

    multipliers: Tensor
    penalties: Tensor
    estimates: Tensor
    violations: Tensor
    losses: Tensor
    lowest: Tensor
    gathered: Tensor
    """The sum of the loss and the constraints over the calls of one step."""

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
        lead = updates.LEAD
        if method in ("pi", "ascent"):
            rate, penalty, lead = rate or _FIXED_RATE, (penalty or _FIXED_PENALTY) * (method == "pi"), 0
        self.method, self.samples, self.accumulation, self.synchronised = method, samples, accumulation, synchronised
        self._rule = Rule(rate, penalty, bound if method == "safeguarded_alm" else None, lead)
        self._calls, self._has_warned = 0, False
        self._shapes: Shapes | None = None
        self._layouts: list[Layout] = []
        self._at_bound: Tensor | None = None
        for name in _BUFFERS:
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    def forward(
        self,
        loss: Tensor,
        equality: Any = None,
        inequality: Any = None,
        *,
        equality_surrogate: Any = None,
        inequality_surrogate: Any = None,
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
            index (default None): with ``samples``, the batch's places in the data set. Each constraint then leads with
                the batch dimension, the result has their mean, and each multiplier uses its own sample's value.

        Returns:
            The number to call ``backward`` on, in float32 at the least.

        Raises:
            TypeError: for an argument that is no real tensor.
            ValueError: if the constraints' shapes differ from those of the first call, or from the surrogates'.
        """
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError("The loss must be a tensor with one entry. Reduce it with .mean().")
        if (index is None) != (self.samples is None):
            raise ValueError("Constraints by sample need both ConstrainedLoss(samples=...) and index=... in each call.")
        dtype, given = torch.promote_types(loss.dtype, torch.float32), (equality, inequality)
        values = self._flat(given, index, dtype)
        tracked, smooth = values, list(given)
        if equality_surrogate is not None or inequality_surrogate is not None:
            surrogates = equality_surrogate, inequality_surrogate
            smooth = [own if other is None else other for own, other in zip(given, surrogates, strict=True)]
            tracked = self._flat(smooth, index, dtype)
        if self._calls == 0 and self.training and loss.requires_grad:
            warn_of_missing_gradients(smooth)
        if self.estimates.device != loss.device or self.estimates.dtype != torch.float64:
            self.to(loss.device, torch.float64)
        if index is None:
            total = loss + (self.multipliers.to(dtype, copy=True) * tracked).sum()
        else:
            index = index.to(loss.device, non_blocking=index.is_cpu)
            multipliers = updates.multipliers_by_sample(self._duals_of(index), self._rule, values.detach(), self.lowest)
            total = loss + (multipliers.to(dtype) * tracked).sum(1).mean()
        if self.training:
            self._update(loss.detach().reshape(1), values.detach(), index)
        return total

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
        return self._layouts[kind].unflatten(
            self.multipliers.split([each.size for each in self._layouts], -1)[kind].clone()
        )

    def _flat(self, constraints: Any, index: Tensor | None, dtype: torch.dtype) -> Tensor:
        """As ``[m]``, or by sample as ``[batch, m]``. The first call settles their shapes."""
        values, shapes = flattened(constraints, () if index is None else (len(index),), dtype, self._shapes)
        if not self._layouts:
            self._begin(constraints, shapes, values.ndim - 1, values.device)
        return values

    def _begin(self, constraints: Any, shapes: Shapes, batch_dims: int, device: torch.device) -> None:
        examples: list[Any] = [[] if tree is None else map_leaves(Tensor.detach, tree) for tree in constraints]
        self._layouts = [Layout(kind, tree, batch_dims) for kind, tree in zip(KINDS, examples, strict=True)]
        if self._shapes is None:
            m_eq, m = self._layouts[0].size, sum(each.size for each in self._layouts)
            own = (m,) if self.samples is None else (self.samples, m)
            sizes = [*Packed.shapes(own), (m,), (1 + m,)]
            with torch.inference_mode(False):  # A check before training must not leave buffers that cannot change.
                for name, size in zip(_BUFFERS, sizes, strict=True):
                    setattr(self, name, torch.zeros(size, dtype=torch.float64, device=device))
                self.lowest[:m_eq] = -math.inf
            self._shapes = shapes

    def _update(self, loss: Tensor, values: Tensor, index: Tensor | None) -> None:
        self._calls += 1
        if index is not None:
            self._update_samples(*(self._of_all_processes(each) for each in (loss.double(), values.double(), index)))
        else:
            batch = torch.cat([loss, values]).double()
            if self.accumulation > 1:
                batch = self.gathered.add_(batch) / self.accumulation
                if self._calls % self.accumulation:
                    return
                self.gathered.zero_()
            self._update_shared(self._of_all_processes(batch[None]).mean(0) if self._is_distributed() else batch)
        if self._calls % (_CALLS_BETWEEN_CHECKS * self.accumulation) == 0:
            self._check_bound()

    def _update_shared(self, batch: Tensor) -> None:
        if batch.is_cpu and not torch.compiler.is_compiling():
            arrays, entries = Packed(*map(Tensor.numpy, self._packed())), batch.numpy()
            if math.isfinite(entries @ entries):
                new = updates.updated_on_host(arrays, self._rule, entries, self.lowest.numpy())
                for array, value in zip(arrays, new, strict=True):
                    array[:] = value
        else:
            old, old_losses = self._packed().duals(), Losses(*self.losses)
            losses = old_losses.after(batch[0])
            stepped = updates.updated(old, self._rule, losses, batch[1:], self.lowest, len(self.lowest))
            self._store([*old, *old_losses], [*stepped, *losses], batch)

    def _update_samples(self, loss: Tensor, values: Tensor, index: Tensor) -> None:
        old, steps = self._duals_of(index), len(self.estimates) / len(index) / self.accumulation
        old_losses = Losses(*self.losses)
        losses = old_losses.after(loss.mean())
        new = updates.updated_by_sample(old, self._rule, losses, values, self.lowest, steps)
        self._store([*old, *old_losses], [*new, *losses], torch.cat([loss, values.flatten()]))
        # A sample that comes twice, as in a padded batch, takes the mean. Every process then gets the same.
        for whole, own in zip(self._packed(), old[:3], strict=False):
            whole.scatter_reduce_(0, index.long().unsqueeze(1).expand_as(own), own, "mean", include_self=False)

    @staticmethod
    def _store(tensors: Any, values: Any, batch: Tensor) -> None:
        is_finite = batch.square().sum().isfinite()
        for tensor, value in zip(tensors, values, strict=True):
            tensor.copy_(value.where(is_finite, tensor))

    def _packed(self) -> Packed:
        return Packed(*map(self._buffers.__getitem__, Packed._fields))

    def _duals_of(self, index: Tensor) -> Duals:
        """With copies of these samples' rows."""
        duals = self._packed().duals()
        return Duals._make([*(each[index] for each in duals[:3]), *duals[3:]])

    def _is_distributed(self) -> bool:
        return self.synchronised and distributed.is_available() and distributed.is_initialized()

    def _of_all_processes(self, own: Tensor) -> Tensor:
        if not self._is_distributed():
            return own
        parts = [torch.empty_like(own) for _ in range(distributed.get_world_size())]
        distributed.all_gather(parts, own.contiguous())
        return torch.cat(parts)

    def _check_bound(self) -> None:
        """Each check reads what the last one began to copy, so that no device is waited for."""
        if self._rule.bound is None or self._has_warned:
            return
        limits = updates.bounds(self._packed().duals(), Losses(*self.losses), self._rule.bound)
        is_at_bound = (self.estimates.abs() >= limits).reshape(-1, len(limits)).any(0)
        if self._at_bound is None:
            self._at_bound = torch.zeros(len(limits), dtype=torch.bool, device="cpu", pin_memory=limits.is_cuda)
        if places := self._at_bound.nonzero()[:, 0].tolist():
            m_eq, self._has_warned = self._layouts[0].size, True
            name = self._layouts[places[0] >= m_eq].label(places[0] - m_eq * (places[0] >= m_eq))
            warnings.warn(
                f"torchcon: the multiplier of {name} sits at its bound, so that constraint may be infeasible. "
                "Loosen it, or raise bound.",
                stacklevel=2,
            )
        self._at_bound.copy_(is_at_bound, non_blocking=True)

    def get_extra_state(self) -> dict[str, Any]:
        """What ``state_dict`` holds besides the buffers."""
        return {"calls": self._calls, "shapes": self._shapes}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Take up the ``state`` that ``get_extra_state`` gave."""
        self._calls, self._shapes, self._layouts, self._at_bound = state["calls"], state["shapes"], [], None

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *others: Any, **options: Any) -> None:
        for name in _BUFFERS:
            if (saved := state_dict.get(prefix + name)) is not None:
                setattr(self, name, torch.zeros_like(saved, dtype=torch.float64, device=getattr(self, name).device))
        super()._load_from_state_dict(state_dict, prefix, *others, **options)

    def extra_repr(self) -> str:
        """The options, as the module prints them."""
        rule = self._rule
        return f"method={self.method!r}, rate={rule.rate!r}, penalty={rule.penalty!r}, bound={rule.bound!r}"
