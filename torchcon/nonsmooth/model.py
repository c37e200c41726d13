"""A rewriting as a model for some rows of a solve."""

from typing import Self

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.model.extended import ExtendedModel, Parameters, as_inputs
from torchcon.model.reach import ORDINARY
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.rewriting import Observation, Rewriting, Smoothing
from torchcon.trace.kinks.atoms import TopEigenvalues


class SmoothedNorms(Rows):
    """The layout of the smoothed norms among a rewriting's atoms."""

    shared = ("entries", "groups", "owners", "is_scalar")

    def __init__(self, rewriting: Rewriting, scales: Tensor) -> None:
        leaves, like = rewriting.leaves, scales.new_zeros(0, dtype=torch.long)
        counts = like.new_tensor([leaf.groups for leaf in leaves])
        is_smoothed = like.new_tensor([not leaf.is_lifted for leaf in leaves]).bool().repeat_interleave(counts)
        widths = rewriting.widths(like)
        self.groups, self.entries = is_smoothed.nonzero()[:, 0], is_smoothed.repeat_interleave(widths).nonzero()[:, 0]
        self.owners, self.is_scalar = torch.repeat_interleave(widths[self.groups]), widths[self.groups] == 1
        """The norm to which each entry belongs, and for each norm whether it is an absolute value."""
        self.scales = scales[:, self.groups]

    def total(self, entries: Tensor) -> Tensor:
        """The sum within each norm."""
        if len(self.owners) == len(self.groups):
            return entries
        return entries.new_zeros(len(entries), len(self.groups)).index_add_(1, self.owners, entries)

    def spread(self, groups: Tensor) -> Tensor:
        """Each norm's number at all its entries."""
        return groups if len(self.owners) == len(self.groups) else groups[:, self.owners]

    def size(self, entries: Tensor) -> Tensor:
        return self.total(entries.square()).sqrt()


class RewrittenModel(ExtendedModel):
    shared = (*ExtendedModel.shared, "latest")
    is_rewriting = True

    def __init__(
        self, rewriting: Rewriting, written: TorchModel, variables: Tensor, parameters: Parameters, codegen: bool | str
    ) -> None:
        bounds = rewriting.bounds(written.lower.to(variables), written.upper.to(variables))
        super().__init__(rewriting.problem, written, variables, bounds, parameters, codegen, rewriting.variables.sizes)
        self.rewriting, self.places = rewriting, torch.arange(len(variables), device=variables.device)
        # Around a smoothed kink the functions bend as sharply as the smoothing, whatever the size of x.
        self.x_scale = self.padded(
            written.variable_size.expand_as(written.lower) if rewriting.smoothed else written.x_scale
        )
        if any(isinstance(leaf.atom, TopEigenvalues) for leaf in rewriting.lifted):
            # Without matrices, a variable that has left the objective for an epigraph no longer shows a small size.
            sizes = written.variable_size.expand_as(written.lower)
            if written.x_scale is None and (is_small := sizes < 1 / ORDINARY).any():
                self.x_scale = self.padded(sizes.where(is_small, torch.nan))
            self.x_scale = rewriting.with_sizes_of_spectra(self.x_scale, variables, as_inputs(parameters), written)
        self.norms: SmoothedNorms | None = None
        self.latest = {name: each.clone() for name, each in parameters.items() if not name.isdigit()}
        """The smoothing with which each row took its last step, by its place."""

    @property
    def needs_confirmation(self) -> bool:
        """The answer is judged again, by autograd on the problem as written."""
        return False

    def smoothed_by(self, smoothing: Smoothing) -> Self:
        parameters = self.params | vars(smoothing)
        return self.replace(params=parameters, path=self.path.with_parameters(parameters), _last=None)

    def observe(self, variables: Tensor, multipliers: Tensor) -> Observation:
        return self.rewriting.observe(self.users_x(variables), self.params or {}, multipliers)
