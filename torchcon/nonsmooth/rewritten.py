"""Solves some rows in a smooth rewriting, and brings the answer before the KKT check of the problem as written."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.rows import choose, indices, on_rows
from torchcon.batch.tensors import (
    epsilon,
    infinity_norm,
    non_finite_to_zero,
    random_step,
    seeded_random_vector,
)
from torchcon.derivatives.checks import AGREEMENT
from torchcon.driver.chunks import solve_model
from torchcon.driver.context import SolveContext, may_go_on
from torchcon.driver.outcome import Outcome, real_decrease
from torchcon.globalisation.progress import Stall
from torchcon.model.extended import as_parameters, inputs_of
from torchcon.model.reach import ORDINARY
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.model import RewrittenModel, SmoothedNorms
from torchcon.nonsmooth.nearness import is_near_kink
from torchcon.nonsmooth.rewriting import Rewriting, Smoothing, find_leaves
from torchcon.nonsmooth.subgradients import Certificate, certified, subgradients_from
from torchcon.nonsmooth.survey import survey
from torchcon.nonsmooth.treatment import Plan
from torchcon.optimality.kkt_check import Verdict
from torchcon.optimality.unbounded import follow_ray
from torchcon.result import Status
from torchcon.trace.kinks.atoms import TopEigenvalues
from torchcon.trace.kinks.program import KinkedTape

_TOLERANCE_SHARE, _LOOSEST_TOLERANCE = 0.1, 1e-7
"""A rewriting is solved to this share of the tolerance, and at least so well that its active kinks are clear."""
_MARGIN = 0.1
"""The residuals of many epigraphs add up, and their units are not the user's. If that is why the KKT check fails, the
run goes on until its error has shrunk by the check's shortfall, and by this margin."""
_TIGHTEST_POWER = 0.75
"""Rounding keeps a rewriting's error from falling far below this power of the precision."""
_ITERATIONS = 500
"""The budget of one rewriting."""
_FIRST_RADIUS, _LOCAL_RADIUS = 0.1, 1e-4
"""The first radius of the smoothing, relative to each atom's scale: from the start, and from a solution."""
_NUDGE = 1e-3
"""A smoothed problem starts this relative distance away, since a concave kink's top is a stationary point."""
_ACTIVE = 1e-5
"""A concave kink is examined if its argument is below this share of its scale."""
_BRANCH = 1e3
"""A shift of so many times its scale holds a norm on one piece."""
_CLEARLY = 100
"""The gaps of many epigraphs add up, so a solution may lie this many real decreases above the least value."""
_MOST_ESCAPES = 4
_FRESH_STARTS = 2
"""The factors in a cone's epigraph can end at a point that the KKT check refuses. From there, new ones do better."""


class Solved(NamedTuple):
    """Rows that a rewriting has solved, with what their gradients need."""

    rewriting: Rewriting
    rows: Tensor
    certificate: Certificate
    conic: Verdict | None = None
    """The solution in the rewriting's own terms, if that has matrix inequalities and only epigraphs."""


class _Run(NamedTuple):
    outcome: Outcome
    """In the terms of the problem as written."""
    certificate: Certificate
    conic: Verdict | None = None


class Rewriter:
    def __init__(self, method: Any, model: TorchModel, program: KinkedTape, context: SolveContext) -> None:
        self._method, self._model, self._program, self._context = method, model, program, context
        self._tol = min(_TOLERANCE_SHARE * context.tol, _LOOSEST_TOLERANCE)
        self.solutions: list[Solved] = []
        self._untaken: set[Plan] = set()
        """The plans for which the method has no solver."""

    def plans(self, x: Tensor, pending: Tensor) -> list[Plan]:
        if len(rows := indices(pending)) == 0:
            return []
        model = self._model.take(rows)
        plans = survey(self._program, model, x[rows].double(), inputs_of(model))
        return plans if self._method.smooths_kinks else plans[:1]

    def in_turn(self, x: Tensor, pending: Tensor) -> Iterator[tuple[Plan, bool]]:
        """Each plan, and whether it starts from the best point so far. Only the repetitions of the last one do."""
        plans = self.plans(x, pending)
        yield from ((plan, False) for plan in plans)
        taken = [plan for plan in plans if plan not in self._untaken]
        yield from [(plan, True) for plan in taken[-1:] if plan.lifted] * _FRESH_STARTS

    def solved(self, plan: Plan, rows: Tensor, starts: Tensor, outcome: Outcome) -> tuple[Outcome, Tensor]:
        """The whole batch's outcome after these ``rows`` have tried a plan, and the rows that it has settled."""
        model, x, earlier, tol = self._model.take(rows), starts[rows].double(), outcome.take(rows), self._context.tol
        rewriting = self._rewriting(plan, model, x)
        run = self._run(rewriting, model, x, earlier.iterations) if rewriting.lifted or rewriting.smoothed else None
        if run is None:
            self._untaken.add(plan)
            return outcome, torch.zeros_like(outcome.was_feasible)
        later, certificate, conic = self._off_concave_kinks(rewriting, model, run, earlier.iterations)

        is_no_worse = (earlier.status != Status.CONVERGED) | (
            later.best.objective <= earlier.best.objective + real_decrease(earlier, tol)
        )
        is_solved = (later.status == Status.CONVERGED) & is_no_worse & ~_is_above_start(model, later, tol)
        is_infeasible = (
            (later.status == Status.INFEASIBLE) & ~earlier.was_feasible & ~later.was_feasible & (not rewriting.smoothed)
        )
        is_unbounded = later.status == Status.UNBOUNDED
        is_unbounded = on_rows(is_unbounded, _is_unbounded_as_written, is_unbounded, model, later, tol)
        later = choose(
            (later.status == Status.UNBOUNDED) & ~is_unbounded, later.ended(Status.STALLED, Stall.KINK), later
        )
        is_refuted = later.has_stalled(Stall.LOWER_NEIGHBOUR) & is_no_worse
        is_settled = is_solved | is_infeasible | is_unbounded | is_refuted | (later.status == Status.INTERRUPTED)
        if is_solved.any():
            own = indices(is_solved)
            self.solutions.append(Solved(rewriting, rows[own], certificate.take(own), conic and conic.take(own)))
            self._context.rewritten.update(model.rows[is_solved].tolist())
        merged = earlier.followed_by(model, later, is_settled, tol)
        return outcome.put(rows, merged), torch.zeros_like(outcome.was_feasible).index_copy(0, rows, is_settled)

    def near(self, x: Tensor) -> Solved | None:
        """The end of a solve that keeps close to x, whether or not it is a solution."""
        model, zero = self._model, torch.zeros_like(self._model.rows)
        rewriting = self._rewriting(self.plans(x, zero == 0)[0], model, x)
        branches = x.new_zeros(len(x), rewriting.smoothed_entries.size)
        run = self._run(rewriting, model, x, zero, branches) if rewriting.leaves else None
        return None if run is None else Solved(rewriting, model.rows, run.certificate)

    def _rewriting(self, plan: Plan, model: TorchModel, x: Tensor) -> Rewriting:
        """It is kept with the analysis, so that a later solve reuses its compiled code."""

        def work() -> Rewriting:
            leaves = find_leaves(self._program, plan, x, inputs_of(model))
            is_conic = model.cones or any(isinstance(leaf.atom, TopEigenvalues) and leaf.is_lifted for leaf in leaves)
            return Rewriting(self._program, plan, leaves, smooths and not is_conic)  # No conic method smooths.

        smooths = self._method.smooths_kinks
        if isinstance(rewriting := model.analysis.once((plan, smooths), work), Exception):
            raise rewriting
        return rewriting

    def _run(
        self, rewriting: Rewriting, model: TorchModel, x: Tensor, spent: Tensor, branches: Tensor | None = None
    ) -> _Run | None:
        """None if the method does not take this rewriting."""
        context, (inner, start) = self._context, self._built(rewriting, model, x, branches)
        if self._method.for_rewritten(inner, self._tol) is None:
            return None
        inner, found = self._solved_to(self._tol, model, inner, start, spent)
        context.notes[:0] = [note for note in [_note(rewriting), *inner.notes()] if note not in context.notes]
        certificate = self._certified(model, inner, found.best)
        error = certificate.verdict.error
        is_loose = (found.status == Status.CONVERGED) & ~certificate.verdict.converged & (error < context.tol**0.5)
        if len(rows := indices(is_loose & may_go_on(model, found, context))):
            own, first, last = model.take(rows), found.take(rows), found.best.take(rows)
            wanted = _MARGIN * last.error * (context.tol / error[rows]).clamp_max(1)
            warm = inner.replace(x_scale=inner.variable_size.expand_as(start), warm=found.best.multipliers).take(rows)
            tol = max(float(wanted.min()), epsilon(start) ** _TIGHTEST_POWER)
            warm, later = self._solved_to(tol, own, warm, last.x, spent[rows] + first.iterations)
            closer = self._certified(own, warm, later.best)
            is_closer = closer.verdict.converged | (later.status == Status.INTERRUPTED)
            found = found.put(rows, first.followed_by(warm, later, is_closer, context.tol))
            certificate = certificate.put(rows, choose(is_closer, closer, certificate.take(rows)))

        best, n = found.best, model.n
        verdict = _with_own_values(model, certificate.verdict, list(rewriting.plan.implied))
        is_solved = verdict.converged & ((found.status == Status.CONVERGED) | (best.error <= context.tol))
        is_solved &= ~_has_concave_epigraph(rewriting, model, certificate, context.tol)
        status = found.status.masked_fill(found.status == Status.CONVERGED, int(Status.STALLED)).masked_fill(
            is_solved, int(Status.CONVERGED)
        )
        outcome = found.replace(
            best=verdict,
            last_x=found.last_x[:, :n].to(verdict.x),
            first_x=x.to(verdict.x),
            status=status,
            was_feasible=verdict.violation <= context.tol,
        )
        return _Run(outcome, certificate, best if inner.cones and rewriting.has_only_epigraphs else None)

    def _solved_to(
        self, tol: float, model: TorchModel, inner: RewrittenModel, start: Tensor, spent: Tensor
    ) -> tuple[RewrittenModel, Outcome]:
        """The rewriting with its last smoothing, and its outcome."""
        context = self._context.continued(model, spent, _ITERATIONS, inner.written_constraints, tol=tol)
        inner, found = solve_model(self._method.for_rewritten(inner, tol), inner, start, context)
        if inner.rewriting.smoothed:
            inner = inner.smoothed_by(Smoothing(**{name: each[inner.places] for name, each in inner.latest.items()}))
        return inner, found

    def _certified(self, model: TorchModel, inner: RewrittenModel, best: Verdict) -> Certificate:
        subgradients = subgradients_from(inner.rewriting, inner.observe(best.x, best.multipliers))
        point = best.x[:, : model.n], inner.written_constraints(best.multipliers), subgradients
        sizes = inner.variable_size.expand_as(best.x)[:, : model.n].log2().round().exp2()
        unit = _unit(model, best, sizes)
        return certified(inner.rewriting, model, inner.params or {}, *point, sizes, unit, self._context.tol)

    def _built(
        self, rewriting: Rewriting, model: TorchModel, x: Tensor, branches: Tensor | None
    ) -> tuple[RewrittenModel, Tensor]:
        inputs, norms = inputs_of(model), None
        parameters, bounds = as_parameters(inputs), (model.lower.double(), model.upper.double())
        if rewriting.smoothed and branches is None:
            x = (x + random_step(x, _NUDGE, typical=model.variable_size.to(x))).clamp(*bounds)
        elif not rewriting.smoothed:
            # What is left of a zero would pass for a tiny unit, in the epigraphs' variables too.
            x = (x * (x.abs() >= model.variable_size / ORDINARY**2)).clamp(*bounds)
        start, arguments = rewriting.start(x, inputs)
        if rewriting.smoothed:
            norms = SmoothedNorms(rewriting, rewriting.scales(x, inputs, model))
            parameters |= vars(_first_smoothing(norms, non_finite_to_zero(arguments[:, norms.entries]), branches))
        inner = RewrittenModel(rewriting, model, start, parameters, self._method.codegen)
        return inner.replace(norms=norms, is_near_kink=is_near_kink if inner.has_kinks else None), start

    def _off_concave_kinks(self, rewriting: Rewriting, model: TorchModel, run: _Run, spent: Tensor) -> _Run:
        """A solution on a concave kink stands only if the objective falls on neither of the kink's sides."""
        (outcome, certificate, _), tol = run, self._context.tol
        x, is_open = certificate.verdict.x, outcome.status == Status.CONVERGED
        if rewriting.has_only_epigraphs or not (certificate.weights < 0).any():
            return run
        norms = SmoothedNorms(rewriting, rewriting.scales(x, inputs_of(model), model))
        sides = (
            norms.spread(_BRANCH * norms.scales) * seeded_random_vector(certificate.arguments[:, norms.entries]).sign()
        )
        held = torch.zeros_like(outcome.iterations)  # How many sides in a row have led no lower.
        for escape in range(2 * _MOST_ESCAPES):
            is_concave = certificate.weights[
                :, norms.groups
            ] * norms.scales < -tol * certificate.verdict.unit.unsqueeze(1)
            is_top = is_concave & (norms.size(certificate.arguments[:, norms.entries]) <= _ACTIVE * norms.scales)
            is_open = is_open & is_top.any(1) & (held < 2)
            if len(rows := indices(is_open)) == 0:
                break
            if not rewriting.smoothed:  # Only a smoothed kink can be held on one side.
                return _Run(choose(is_open, outcome.ended(Status.STALLED, Stall.KINK), outcome), certificate)
            before, own, branches = (
                outcome.take(rows),
                model.take(rows),
                ((-1) ** escape * sides * norms.spread(is_top))[rows],
            )
            after = self._run(rewriting, own, certificate.verdict.x[rows], spent[rows] + before.iterations, branches)
            assert after is not None
            has_fallen = after.outcome.was_feasible & (
                after.outcome.best.objective < before.best.objective - real_decrease(before, tol)
            )
            is_uncertified = has_fallen & (after.outcome.status > Status.UNBOUNDED)
            later = choose(is_uncertified, after.outcome.ended(Status.STALLED, Stall.LOWER_NEIGHBOUR), after.outcome)
            is_cut = (later.status == Status.TIME_LIMIT) | (later.status == Status.INTERRUPTED)
            is_cut |= spent[rows] + before.iterations + later.iterations >= self._context.max_iterations
            is_cut &= later.status != Status.CONVERGED
            outcome = outcome.put(rows, before.followed_by(own, later, has_fallen | is_cut, tol))
            certificate = certificate.put(rows, choose(has_fallen, after.certificate, certificate.take(rows)))
            held, is_open = (
                held.index_copy(0, rows, (held[rows] + 1) * ~has_fallen),
                is_open & (outcome.status == Status.CONVERGED),
            )
        else:
            outcome = choose(is_open & (held < 2), outcome.ended(Status.STALLED, Stall.LOWER_NEIGHBOUR), outcome)
        return _Run(outcome, certificate)


def _first_smoothing(norms: SmoothedNorms, arguments: Tensor, branches: Tensor | None) -> Smoothing:
    zero, typical = torch.zeros_like(arguments), (norms.size(arguments) / norms.scales).mean(1, keepdim=True)
    if branches is None:
        return Smoothing(
            _FIRST_RADIUS * typical.clamp_min(1) * norms.scales, torch.zeros_like(norms.scales), *[zero] * 4
        )
    return Smoothing(_LOCAL_RADIUS * norms.scales, -norms.size(branches), branches, *[zero] * 3)


def _has_concave_epigraph(rewriting: Rewriting, model: TorchModel, certificate: Certificate, tol: float) -> Tensor:
    """The survey can miss that an atom lowers the Lagrangian. Its kink is then a peak, yet looks stationary."""
    is_lifted = torch.cat([certificate.weights.new_full((leaf.groups,), leaf.is_lifted) for leaf in rewriting.leaves])
    if (weights := (certificate.weights * is_lifted).clamp_max(0)).any():
        weights = weights * rewriting.scales(certificate.verdict.x, inputs_of(model), model)
    return infinity_norm(weights) > _CLEARLY * tol * certificate.verdict.unit


def _is_above_start(model: TorchModel, outcome: Outcome, tol: float) -> Tensor:
    """The rewriting begins inside its epigraphs, so its own solve does not know the value of the given start."""
    if model.given_start is None:
        return torch.zeros_like(outcome.was_feasible)
    start = model.evaluate(model.given_start)
    is_higher = outcome.best.objective > start.objective + _CLEARLY * real_decrease(outcome, tol)
    return is_higher & (model.violation(start) == 0)


def _is_unbounded_as_written(model: TorchModel, outcome: Outcome, tol: float) -> Tensor:
    """An epigraph that the objective does not press on can rise without limit, whatever the problem itself does."""
    sized = model.sized()
    start, end = sized.own_x(outcome.first_x), sized.own_x(outcome.best.x)
    return follow_ray(sized, start, end - start, tol).unbounded


def _unit(model: TorchModel, best: Verdict, sizes: Tensor) -> Tensor:
    """At a kink the pieces' gradients can cancel, so that of one piece gives the objective's size."""
    slope = infinity_norm(sizes * model.path.products(best.x[:, : model.n].to(model.lower)).gradient())
    return best.unit.clamp_max(1).maximum(non_finite_to_zero(slope).double())


def _with_own_values(model: TorchModel, verdict: Verdict, implied: list[int]) -> Verdict:
    """In the user's dtype, with the values that the functions themselves give. A success needs those to agree.

    No ``implied`` inequality may be violated by more than the others.
    """
    verdict = verdict.to(model.lower.dtype)
    values = (
        model.path.values(verdict.x) if model.is_prepared else model.analysis.autograd.values(verdict.x, model.params)
    )
    ours = torch.cat([verdict.objective.unsqueeze(1), verdict.constraints], 1)
    places, worst = [1 + model.m_eq + each for each in implied], verdict.feasibility.unsqueeze(1)
    ours[:, places] = values[:, places].minimum(worst)
    agrees = infinity_norm(values - ours) <= AGREEMENT[ours.dtype] * (
        1 + infinity_norm(ours) + infinity_norm(verdict.x)
    )
    return verdict.replace(objective=values[:, 0], constraints=values[:, 1:], converged=verdict.converged & agrees)


def _note(rewriting: Rewriting) -> str:
    lifted, smoothed = (sum(leaf.groups for leaf in each) for each in (rewriting.lifted, rewriting.smoothed))
    parts = [f"{lifted:,} became epigraphs"] * bool(lifted) + [f"{smoothed:,} were smoothed"] * bool(smoothed)
    return f"Of the kinks in {rewriting.program.kinks}, {' and '.join(parts)}."


def without_rewritten(mask: Tensor, rewritten: list[Solved]) -> Tensor:
    return mask.index_fill(0, torch.cat([part.rows for part in rewritten]), False) if rewritten else mask
