"""The smooth problem that stands for one with kinks. It has epigraphs for the lifted atoms, and smoothed norms.

Its variables are the user's and then the epigraphs'; each kind of constraint is ordered in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import non_finite_to_zero, random_step
from torchcon.derivatives.autograd import over_rows
from torchcon.derivatives.semidefinite import as_constraints
from torchcon.model.base import Model
from torchcon.model.extended import Parameters, as_inputs
from torchcon.nonsmooth.treatment import Key, Leaf, Packing, Plan, Treatment, flattened, slopes
from torchcon.problem import Problem
from torchcon.trace.kinks.atoms import TopEigenvalues
from torchcon.trace.kinks.program import KinkedTape
from torchcon.trace.replay import ALL_ROLES

_SCALE_REACH = 0.1
"""An atom's scale is measured over a move of this relative length."""


@dataclass
class Smoothing(Rows):
    """Each smoothed norm of a is ``sqrt(|a + shift|^2 + radius^2) + offset + (left . d)(right . d) / 2``.

    d is ``a - anchor``. That last term serves to change the Hessian at the anchor, and is otherwise zero.
    """

    radius: Tensor
    offset: Tensor
    """These two have an entry for each norm, and the others one for each entry of its argument."""
    shift: Tensor
    anchor: Tensor
    left: Tensor
    right: Tensor


class Observation(NamedTuple):
    """The atoms at a point of the smooth problem, packed like their entries or their groups."""

    arguments: Tensor
    forces: Tensor
    """The slopes of the Lagrangian by the arguments."""
    weights: Tensor
    """Its slopes by the atoms' values."""


class _Starting(Treatment):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.arguments: dict[Leaf, Tensor] = {}
        self.variables: list[Tensor] = []

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        self.arguments[leaf] = a
        if not leaf.is_lifted:
            return leaf.atom.value(a)
        self.variables.append(leaf.atom.start(a))
        return leaf.atom.epigraph(a, self.variables[-1]).value


def find_leaves(program: KinkedTape, plan: Plan, x: Tensor, inputs: Sequence[Tensor]) -> tuple[Leaf, ...]:
    treatment = _Starting(plan)
    treatment.run(program, [x[0], *(each[0] for each in inputs)])
    return tuple(treatment.arguments)


class Rewriting:
    def __init__(
        self, program: KinkedTape, plan: Plan, leaves: tuple[Leaf, ...], smooths: bool, captured: Sequence[Tensor] = ()
    ) -> None:
        """Unless it ``smooths``, the atoms that are not lifted stay as they are.

        The ``problem`` passes the ``captured`` tensors to the program as its last inputs.
        """
        self.captured = captured
        self.program, self.plan, self.leaves, self.n = program, plan, leaves, program.tape.inputs[0].shape[0]
        self.lifted = [leaf for leaf in leaves if leaf.is_lifted]
        self.smoothed = [leaf for leaf in leaves if smooths and not leaf.is_lifted]
        self.entries, self.groups = Packing(leaves, lambda leaf: leaf.width), Packing(leaves, lambda leaf: 1)
        self.variables = Packing(self.lifted, lambda leaf: len(leaf.atom.lower_bounds(leaf.width)))
        self.smoothed_entries = Packing(self.smoothed, lambda leaf: leaf.width)
        self.smoothed_groups = Packing(self.smoothed, lambda leaf: 1)

    @property
    def has_only_epigraphs(self) -> bool:
        return len(self.lifted) == len(self.leaves)

    @cached_property
    def problem(self) -> Problem:
        """It has no bounds: ``bounds`` gives them."""
        has_equalities = any(leaf.atom.has_equalities(leaf.width) for leaf in self.lifted)
        visits_all = False, has_equalities, bool(self.lifted)
        has_matrices = any(isinstance(leaf.atom, TopEigenvalues) for leaf in self.lifted)
        functions = (partial(self._function, role, visits_all[role]) for role in ALL_ROLES)
        return Problem(*functions, semidefinite=self._matrices if has_matrices else None)  # type: ignore[misc]

    def widths(self, like: Tensor) -> Tensor:
        """That of each group."""
        widths = torch.tensor([(leaf.width, leaf.groups) for leaf in self.leaves], device=like.device)
        return widths[:, 0].repeat_interleave(widths[:, 1])

    def bounds(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        parts = [lower.new_tensor(leaf.atom.lower_bounds(leaf.width)).repeat(leaf.groups) for leaf in self.lifted]
        new = flattened(parts, lower[0]).expand(len(lower), -1)
        return torch.cat([lower, new], 1), torch.cat([upper, torch.full_like(new, torch.inf)], 1)

    def start(self, x: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """x with the epigraphs' variables, and the arguments of all the atoms there."""

        def one(*own: Tensor) -> tuple[Tensor, Tensor]:
            treatment = _Starting(self.plan)
            treatment.run(self.program, own)
            return flattened([own[0], *treatment.variables], own[0]), flattened(
                list(treatment.arguments.values()), own[0]
            )

        variables, arguments = over_rows(one, x, *inputs)
        return non_finite_to_zero(variables), arguments

    def scales(self, x: Tensor, inputs: Sequence[Tensor], written: Model) -> Tensor:
        """For each group: how much its leaf's arguments change, in the mean, over a move of the size of x."""
        move = random_step(x, _SCALE_REACH, typical=written.variable_size.to(x))
        lower, upper = written.lower.to(x), written.upper.to(x)
        ahead, behind = (self.start((x + sign * move).clamp(lower, upper), inputs)[1] for sign in (1, -1))
        changes = (non_finite_to_zero(ahead - behind) / (2 * _SCALE_REACH)).split(self.entries.sizes, 1)
        means = [change.square().mean(1, keepdim=True).sqrt() for change in changes]
        found = torch.cat(
            [mean.expand(-1, leaf.groups) for mean, leaf in zip(means, self.leaves, strict=True)] or [x[:, :0]], 1
        )
        return found.where(found > 0, 1.0)

    def with_sizes_of_spectra(
        self, sizes: Tensor | None, variables: Tensor, inputs: Sequence[Tensor], written: Model
    ) -> Tensor:
        """An ``x_scale`` in which an epigraph of eigenvalues has the size of its matrix's entries.

        Its own value can be far larger, and a method without matrices would then see it move too easily.
        """
        sizes = torch.full_like(variables, torch.nan) if sizes is None else sizes.clone()
        x = variables[:, : self.n]
        # The scales are for a move of the size of x, which may exceed the size by which x is divided.
        shares = (written.variable_size / written.size_of(x)).median(1, keepdim=True).values
        scales = (shares * self.scales(x, inputs, written)).split(self.groups.sizes, 1)
        own = dict(zip(self.leaves, scales, strict=True))
        for leaf, part in zip(self.lifted, sizes[:, self.n :].split(self.variables.sizes, 1), strict=True):
            if isinstance(leaf.atom, TopEigenvalues):
                part.copy_(own[leaf][:, :1].expand_as(part))
        return sizes

    def observe(self, variables: Tensor, parameters: Parameters, multipliers: Tensor) -> Observation:
        def one(variables: Tensor, before: Tensor, after: Tensor, *values: Tensor) -> tuple[Tensor, Tensor]:
            own = dict(zip(parameters, values, strict=True))
            treatment = _Probed(self, variables, own, self.entries.split(before), self.groups.split(after))
            f, h, g = treatment.run(self.program, treatment.inputs)
            outputs = flattened(
                [f, h, *treatment.equalities, g, *treatment.inequalities, *as_constraints(treatment.semidefinite)],
                variables,
            )
            return outputs, flattened(treatment.arguments, variables)

        with torch.enable_grad():
            probes = [
                variables.new_zeros(len(variables), each.size, requires_grad=True)
                for each in (self.entries, self.groups)
            ]
            outputs, arguments = over_rows(one, variables, *probes, *parameters.values())
            return Observation(
                arguments.detach(), *slopes(outputs[:, 0].sum() + (outputs[:, 1:] * multipliers).sum(), probes)
            )

    def _matrices(self, variables: Tensor, parameters: Parameters | None = None) -> list[Tensor]:
        treatment = _Smooth(self, variables, parameters or {})
        treatment.run(self.program, treatment.inputs, (), visits_all=True)
        return treatment.semidefinite

    def _function(self, role: int, visits_all: bool, variables: Tensor, parameters: Parameters | None = None) -> Tensor:
        treatment = _Smooth(self, variables, parameters or {})
        own = treatment.run(self.program, treatment.inputs, (role,), visits_all)
        return flattened([*own, *([], treatment.equalities, treatment.inequalities)[role]], variables)


class _Smooth(Treatment):
    def __init__(self, rewriting: Rewriting, variables: Tensor, parameters: Parameters) -> None:
        super().__init__(rewriting.plan)
        self.inputs = [variables[: rewriting.n], *as_inputs(parameters), *rewriting.captured]
        self.equalities: list[Tensor] = []
        self.inequalities: list[Tensor] = []
        self.semidefinite: list[Tensor] = []
        self._new = rewriting.variables.split(variables[rewriting.n :])
        self._smoothing = [
            (rewriting.smoothed_groups if name in ("radius", "offset") else rewriting.smoothed_entries).split(
                parameters[name]
            )
            for name in (Smoothing.__annotations__ if rewriting.smoothed else ())
        ]

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        if leaf.is_lifted:
            epigraph = leaf.atom.epigraph(a, self._new[leaf.key])
            self.equalities += epigraph.equalities
            self.inequalities += epigraph.inequalities
            self.semidefinite += epigraph.semidefinite
            return epigraph.value
        if not self._smoothing:
            return leaf.atom.value(a)
        radius, offset, shift, anchor, left, right = (each[leaf.key] for each in self._smoothing)
        shifted, change = a + shift, a - anchor
        if leaf.width == 1:
            return ((shifted * shifted + radius * radius).sqrt() + offset + left * right / 2 * (change * change))[:, 0]
        bend = (left * change).sum(1) * (right * change).sum(1) / 2
        return (shifted.square().sum(1) + radius[:, 0].square()).sqrt() + offset[:, 0] + bend


class _Probed(_Smooth):
    """Zeros are added before and after each atom, so that autograd gives the slopes there."""

    def __init__(
        self,
        rewriting: Rewriting,
        variables: Tensor,
        parameters: Parameters,
        before: dict[Key, Tensor],
        after: dict[Key, Tensor],
    ) -> None:
        super().__init__(rewriting, variables, parameters)
        self._before, self._after = before, after
        self.arguments: list[Tensor] = []

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        self.arguments.append(a)
        return super().leaf(leaf, a + self._before[leaf.key]) + self._after[leaf.key][:, 0]
