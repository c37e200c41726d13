"""``ConstrainedLoss``, against steps worked on paper and problems with closed forms."""

import copy
import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, strategies

from tests.truth import close, randoms, vector
from torchcon import ConstrainedLoss, Problem, solve
from torchcon.problems.training import Autoencoder, Fairness, ManyGroups, PhysicsInformed, PolicyGradient
from torchcon.problems.training.loop import train

TARGET = vector(3, 0.5, -2)


def descend(terms, criterion, steps=1500, size=3, rate=0.03):
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([x], rate, eps=1e-30)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        criterion(**terms(x)).backward()
        optimiser.step()
        schedule.step()
    return x.detach()


def projection(x, loss_unit=1, units=(1, 1, 1)):
    """Its solution is (1, 2, -1), with multipliers -3 for the equality and 4, 2 and 0 for the limits."""
    limits = {"near": units[1] * torch.stack([x[0] - 1, -x[2] - 1]), "far": units[2] * (x.sum() - 50)}
    return {"loss": loss_unit * (x - TARGET).square().sum(), "equality": [units[0] * (x[1] - 2)], "inequality": limits}


def test_defaults_find_the_kkt_point():
    criterion = ConstrainedLoss()
    close(descend(projection, criterion), [1, 2, -1], 1e-2)
    close(
        [*criterion.eq_multipliers, *criterion.ineq_multipliers["near"], criterion.ineq_multipliers["far"]],
        [-3, 4, 2, 0],
        3e-2,
    )


@given(powers=strategies.lists(strategies.integers(-20, 20), min_size=4, max_size=4))
def test_units_do_not_matter(powers):
    loss_unit, *units = (2.0**power for power in powers)
    scaled = descend(lambda x: projection(x, loss_unit, units), ConstrainedLoss(), 40)
    close(scaled, descend(projection, ConstrainedLoss(), 40), 1e-10)


def test_noise_does_not_bias_the_answer():
    """A squared violation would add the variance of ``noise * x``, and so pull these 100 runs towards zero."""
    random = randoms(0)
    x = descend(
        lambda x: {"loss": (x - 3).square().sum(), "inequality": x * (1 + random(100)) - 1},
        ConstrainedLoss(),
        3000,
        100,
        0.01,
    )
    assert abs(x.mean() - 1) < 0.06 and x.std() < 0.2


def test_it_damps_what_plain_ascent_leaves_oscillating():
    def ending(criterion):
        x, seen = torch.zeros((), dtype=torch.float64, requires_grad=True), []
        for _ in range(4000):
            (gradient,) = torch.autograd.grad(criterion(x + 5, equality=x - 1), x)
            x.data -= 0.05 * gradient
            seen.append(abs(x.item() - 1))
        return max(seen[-400:])

    assert ending(ConstrainedLoss()) < 0.05 and ending(ConstrainedLoss("ascent")) > 0.5


@pytest.mark.parametrize(
    "make", [lambda x: torch.optim.SGD([x], 0.03, momentum=0.9), lambda x: torch.optim.Adam([x], 0.02)]
)
def test_momentum_keeps_up_no_oscillation_at_a_constant_rate(make):
    """A penalty on the last batch's violation would keep x swinging by 0.22 and 0.05.

    The multiplier is -(1 + 2 x)."""
    x, criterion, seen = torch.zeros((), dtype=torch.float64, requires_grad=True), ConstrainedLoss(), []
    optimiser = make(x)
    for _ in range(2000):
        optimiser.zero_grad()
        criterion(x * x + x + 5, equality=x - 1).backward()
        optimiser.step()
        seen.append(abs(x.item() - 1))
    assert max(seen[-200:]) < 1e-3
    close(criterion.eq_multipliers, -3, 1e-2)


def test_a_batch_enters_its_own_penalty_only_as_far_as_it_is_no_noise():
    criterion, noise = ConstrainedLoss("pi", penalty=1), randoms(0)(500)
    for step in range(500):
        criterion(torch.tensor(1.0), equality=torch.stack([vector(step)[0], noise[step]]))

    def multipliers(change):
        c = (vector(500, 0) + change).requires_grad_()
        return torch.autograd.grad(criterion.eval()(torch.tensor(1.0), equality=c), c)[0]

    smooth, noisy = multipliers(1) - multipliers(0)
    assert smooth > 0.99 and noisy < 0.3


def test_steps_on_paper():
    loss, c = torch.tensor(4.0), vector(2, -1)
    ascent, controller = ConstrainedLoss("ascent", rate=0.5), ConstrainedLoss("pi", rate=0.5, penalty=3)
    for criterion in (ascent, controller, default := ConstrainedLoss()):
        assert criterion(loss, c, c) == 4
    close(ascent.multipliers, [1, -0.5, 1, 0])
    close(controller.multipliers, [7, -3.5, 7, 0])
    close(ascent.eval()(loss, c, c), 4 + 2 + 0.5 + 2)
    close(ascent.multipliers, [1, -0.5, 1, 0])

    default(loss + 6, c, c)  # The loss has the spread 3, and both kinds of root mean square are |c|.
    sizes, values = vector(2, 1, 2, 1), vector(2, -1, 2, 0)
    least = 0.05 * 3 / (2 * sizes)
    estimates = 0.04 * (1 + 0.15**2) / 1.15 * least / (1.05 * sizes) * values
    penalties = 0.6 * (estimates.abs() + least) / (1.05 * sizes)
    close(default.penalties, penalties, 1e-12)
    close(default.multipliers, estimates + penalties * values, 1e-12)


@pytest.mark.parametrize(
    "spelt",
    [
        lambda loss: loss - loss.detach() + 1e-8,
        lambda loss: loss + 1e6,
        lambda loss: 1e3 * (loss - loss.detach()),
        lambda loss: loss - (1 - 1e-5) * loss.detach(),
    ],
)
def test_only_the_gradient_of_the_loss_matters_in_the_end(spelt, recwarn):
    def terms(x):
        return {"loss": spelt((x - vector(3, 4)).square().sum()), "inequality": x @ x - 1}

    close(descend(terms, ConstrainedLoss(), 1500, 2), [0.6, 0.8], 0.01)
    assert not recwarn


def test_a_surrogate_with_a_steep_gradient_is_outgrown_under_a_quick_optimiser():
    x, criterion = torch.zeros((), dtype=torch.float64, requires_grad=True), ConstrainedLoss()
    for _ in range(2500):
        x.data -= 1e-4 * torch.autograd.grad(criterion(1e3 * (x * x - (x * x).detach()), inequality=1 - x), x)[0]
    close([x.detach(), criterion.ineq_multipliers / 2000], [1, 1], 0.02)


def trained(task, learning_rate, criterion=None):
    for _ in train(task, task.batches(0), criterion or ConstrainedLoss(), 2000, learning_rate):
        pass
    return task.outcome()


def test_a_policy_gradient_reaches_the_optimum_of_its_exact_expectations():
    """Plain ascent at its best rate ends at 0.384, and without the limit the cost is far above it."""
    torch.manual_seed(0)
    loss, violation = trained(PolicyGradient(), 0.02)
    assert loss < 0.39 and violation < 0.02


def test_many_groups_reach_the_closed_form():
    """Each offset lies as near to zero as its group's mean and variance allow."""
    readings = (task := ManyGroups()).readings.view(64, -1)
    least = (readings.mean(0).abs() - (task.limit - readings.var(0, correction=0)).sqrt()).relu().square().mean()
    loss, violation = trained(task, 0.02)
    assert loss < 1.1 * least and violation < 0.1


@pytest.mark.parametrize("options", [{}, {"accumulation": 2}])
def test_a_masked_constraint_is_as_if_that_batch_had_never_come(options):
    masked, plain = ConstrainedLoss(**options), ConstrainedLoss(**options)
    for step, values in enumerate(1 + randoms(0)(40, 2)):
        is_seen = torch.tensor([step < 2 or step % 4 > 1, True])
        c = values.where(is_seen, torch.nan).requires_grad_()
        total = masked(vector(1), inequality={"groups": c}, inequality_mask={"groups": is_seen})
        assert total.isfinite() and (is_seen[0] or torch.autograd.grad(total, c)[0][0] == 0)
        if is_seen[0]:
            plain(vector(1), inequality=values)
    assert plain.multipliers[0] > 0
    close(masked.multipliers[0], plain.multipliers[0], 1e-12)


def test_a_masked_sample_keeps_its_multiplier():
    criterion, is_seen = ConstrainedLoss(samples=3), torch.tensor([True, False])
    for _ in range(5):
        criterion(vector(1), inequality=vector(1, torch.nan), inequality_mask=is_seen, index=torch.tensor([0, 2]))
    assert (criterion.estimates[:, 0] > 0).tolist() == [True, False, False]


def test_absent_groups_without_a_mask_give_a_warning_that_names_it():
    criterion = ConstrainedLoss()
    with pytest.warns(UserWarning, match="not finite.*inequality_mask"):
        for _ in range(20):
            criterion(vector(1), inequality=vector(1, torch.nan))


@pytest.mark.parametrize("options", [{}, {"accumulation": 3}, {"samples": 3}])
def test_a_compiled_step_is_one_graph_from_the_first_call_on(options):
    graphs, compiled, plain = [], ConstrainedLoss(**options), ConstrainedLoss(**options)
    step = torch.compile(
        lambda batch: fed(compiled, [batch]).multipliers + 0,
        fullgraph=True,
        backend=lambda graph, _: graphs.append(graph) or graph,
    )
    torch.compiler.reset()
    for batch in (batches := randoms(0)(45, 5)):
        step(batch)
    assert len(graphs) == 1 and compiled.multipliers.any()
    assert_same_state(compiled, fed(plain, batches), 1e-10)


class Constrained(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.criterion, self.network = ConstrainedLoss(), torch.nn.Linear(2, 1).double()

    def forward(self, inputs):
        return self.criterion(self.network(inputs).square().mean(), inequality=9 - self.network(inputs).mean())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_averaging_and_distributed_checkpoints_take_a_criterion_that_was_never_called(tmp_path):
    from torch.distributed import checkpoint

    model, fresh = Constrained(), Constrained()
    averaged = torch.optim.swa_utils.AveragedModel(model)
    for inputs in randoms(0)(5, 4, 2):
        model(inputs)
        averaged.update_parameters(model)
    close(averaged.module.network.weight.detach(), model.network.weight.detach())
    checkpoint.save(model.state_dict(), checkpoint_id=tmp_path)
    checkpoint.load(state := fresh.state_dict(), checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    assert fresh.criterion.multipliers.any() and fresh(inputs) == model(inputs)


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    criterion, other = fed(ConstrainedLoss(), randoms(0)(5, 5)), fed(ConstrainedLoss(), randoms(0)(5, 6))
    before, (version, entries) = copy.deepcopy(criterion), criterion.state_dict()["_extra_state"]
    for saved, words in [
        (other.state_dict()["_extra_state"], r"saved for constraints of the shapes.*\(3,\).*called with.*\(2,\)"),
        ((version, entries | {"sizes": torch.zeros(9)}), r"'sizes' has the shape \[9\].*needs \[4\]"),
        ((version, entries | {"counts": None}), "'counts' is missing"),
        ((version + 1, entries), "version 3"),
    ]:
        with pytest.raises(ValueError, match=words):
            criterion.load_state_dict({"_extra_state": saved})
    assert_same_state(criterion, before)
    with pytest.raises(ValueError, match=r"with samples=5 it needs \[5, 4\]"):
        ConstrainedLoss(samples=5).load_state_dict(criterion.state_dict())


def test_a_noisy_constraint_does_not_slow_adam():
    """Plain ascent at a good rate is the peer."""
    losses = []
    for criterion in (ConstrainedLoss(), ConstrainedLoss("ascent", rate=0.03)):
        torch.manual_seed(1)
        task = Fairness()
        for _ in train(task, task.batches(1), criterion, 2000, 1e-3):
            pass
        losses.append(task.outcome()[0])
    assert losses[0] < 1.03 * losses[1]


def test_boundary_values_that_cost_nothing_are_met():
    """The loss and both multipliers tend to zero, so nothing but the penalty damps the boundary values' swings."""
    torch.manual_seed(0)
    task = PhysicsInformed(width=16, data_weight=0)
    for _ in train(task, task.batches(0), ConstrainedLoss(), 1500, 1e-2):
        pass
    loss, violation = task.outcome()
    assert loss < 0.03 and violation < 0.02


def test_a_small_lasting_violation_is_not_hidden_by_the_first_large_ones():
    """The multiplier is 2 (3 - 1), far above the loss over the first violations."""
    x = torch.full((), 100.0, dtype=torch.float64, requires_grad=True)
    criterion = ConstrainedLoss()
    for _ in range(1500):
        (gradient,) = torch.autograd.grad(criterion((x - 3).square(), inequality=x - 1), x)
        x.data -= 0.05 * gradient
    close([x.detach(), criterion.ineq_multipliers], [1, 4], 0.05)


def test_a_surrogate_gives_the_gradient_and_the_true_rate_the_multiplier():
    scores = torch.linspace(0, 1, 200, dtype=torch.float64)

    def terms(x):
        rate, smooth = (scores > x).double().mean(), (3 * (scores - x)).sigmoid().mean()
        return {"loss": (x + 1).square().sum(), "inequality": rate - 0.1, "inequality_surrogate": smooth - 0.1}

    close(descend(terms, ConstrainedLoss(), 2000, 1), [0.9], 0.01)


def test_constraints_by_sample():
    """The least x above all the floors: only the highest floor of each column has a multiplier."""
    floors, criterion = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None] * vector(1, 2), ConstrainedLoss(samples=8)
    batches = iter(
        torch.stack([torch.randperm(8, generator=torch.Generator().manual_seed(seed)) for seed in range(1000)]).view(
            -1, 4
        )
    )

    def terms(x):
        index = next(batches)
        return {"loss": x.square().sum(), "inequality": floors[index] - x, "index": index}

    close(descend(terms, criterion, 2000, 2), [1, 2], 0.03)
    close(criterion.estimates / 8, [[0, 0]] * 7 + [[2, 4]], 0.2)


def test_the_margins_of_a_support_vector_machine():
    """Few of the samples have multipliers, and those are far above the loss over a typical violation."""
    points, criterion = randoms(0)(300, 3), ConstrainedLoss(samples=200)
    points = points[points.sum(1).abs() > 0.2][:200]
    signed, generator = points * points.sum(1, keepdim=True).sign(), torch.Generator().manual_seed(0)
    batches = (rows for _ in range(400) for rows in torch.randperm(200, generator=generator).split(40))

    def terms(x):
        index = next(batches)
        return {"loss": x @ x, "inequality": 1 - signed[index] @ x, "index": index}

    exact = solve(Problem(lambda x: x @ x, inequality=lambda x: 1 - signed @ x), vector(0, 0, 0))
    close(descend(terms, criterion, 2000), exact.x, 0.05)


def test_noise_in_the_samples_does_not_raise_the_penalty_without_end():
    criterion, penalties = ConstrainedLoss(samples=4), []
    for step in range(3000):
        criterion(torch.tensor(1.0), equality=vector(1, -1, 1, -1) * (-1) ** step, index=torch.arange(4))
        penalties.append(criterion.penalties.item())
    assert penalties[-1] < 1.1 * penalties[1500]


def test_a_constant_in_the_loss_changes_nothing():
    batches = randoms(0)(50, 5)
    plain, shifted = (fed(ConstrainedLoss(), batches + vector(constant, 0, 0, 0, 0)) for constant in (0, 100))
    close(shifted.multipliers, plain.multipliers, 1e-9)


def test_a_loss_that_starts_at_zero_does_not_cap_the_multiplier(recwarn):
    """The variable leaves zero, where the loss is least, only once the multiplier exceeds 1000."""
    x = descend(lambda x: {"loss": 1000 * x.abs().sum(), "inequality": 1 - x}, ConstrainedLoss(), 3000, 1, 0.002)
    close(x, [1], 0.02)
    assert not recwarn


def test_the_code_of_an_autoencoder_does_not_collapse():
    """Plain ascent at its best rate meets the limit with a divergence of 4.3."""
    pytest.importorskip("sklearn")
    torch.manual_seed(0)
    task = Autoencoder()
    for _ in train(task, task.batches(0), ConstrainedLoss(), 2000, 5e-3):
        pass
    loss, violation = task.outcome()
    assert loss < 4.8 and violation < 0.05


def test_a_slow_optimiser_does_not_wind_the_multiplier_up():
    """Adam needs 400 steps to reach the limit at any multiplier. The right one is 0.02, and the cap is 100,000."""
    criterion, estimates = ConstrainedLoss(), []

    def terms(x):
        estimates.append(criterion.estimates.sum().item())
        return {"loss": 0.01 * x.square().sum(), "inequality": 1 - x}

    close(descend(terms, criterion, 3000, 1, 0.001), [1], 0.02)
    assert max(estimates) < 1


def fed(criterion, batches):
    for batch in batches:
        index = {} if criterion.samples is None else {"index": torch.tensor([0, 2])}
        criterion(batch[0], equality=batch[1:3], inequality={"limit": batch[3:]}, **index)
    return criterion


def assert_same_state(ours, theirs, tol=0):
    ours, theirs = (each.state_dict()["_extra_state"][1] for each in (ours, theirs))
    for name in ours.keys() - {"shapes", "calls", "skipped"}:
        close(ours[name], theirs[name], tol)


@pytest.mark.parametrize("options", [{}, {"accumulation": 3}, {"samples": 3}])
def test_a_saved_state_resumes_exactly(options):
    batches, file = randoms(1)(20, 5), io.BytesIO()
    torch.save(fed(ConstrainedLoss(**options), batches[:10]).state_dict(), file)
    resumed = ConstrainedLoss(**options)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert_same_state(fed(resumed, batches[10:]), fed(ConstrainedLoss(**options), batches))
    assert resumed.multipliers.any()


def test_accumulated_calls_are_one_large_batch():
    batches = randoms(2)(12, 5)
    assert_same_state(
        fed(ConstrainedLoss(accumulation=4), batches), fed(ConstrainedLoss(), batches.view(3, 4, 5).mean(1)), 1e-12
    )


@pytest.mark.parametrize("options", [{}, {"samples": 3}])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [0, 4])
def test_a_non_finite_batch_changes_nothing(options, bad, place):
    batches = randoms(3)(5, 5)
    criterion = fed(ConstrainedLoss(**options), batches)
    assert_same_state(fed(copy.deepcopy(criterion), batches[:1].index_fill(1, torch.tensor(place), bad)), criterion)


def test_under_autocast_and_after_a_check_in_inference_mode():
    torch.manual_seed(0)
    network, inputs, criterion = torch.nn.Linear(3, 1), torch.randn(16, 3), ConstrainedLoss()
    with torch.inference_mode():
        criterion.eval()(network(inputs).square().mean(), inequality=1 - network(inputs).mean())
    criterion.train().bfloat16()
    optimiser = torch.optim.SGD(network.parameters(), 0.05)
    for _ in range(900):
        optimiser.zero_grad()
        with torch.autocast("cpu"):
            total = criterion(network(inputs).square().mean(), inequality=1 - network(inputs).mean())
        total.backward()
        optimiser.step()
    assert total.dtype == torch.float32
    close([network(inputs).mean().item(), criterion.ineq_multipliers], [1, 2], 0.03)


@pytest.mark.parametrize("options", [{}, {"samples": 3}])
def test_a_step_never_reads_from_the_device(options):
    """Tensors on the meta device have no values, so any read would raise."""
    criterion = fed(ConstrainedLoss(**options), torch.empty(3, 5, device="meta"))
    assert criterion.multipliers.is_meta


def test_tensors_take_the_steps_that_arrays_take(monkeypatch):
    batches = randoms(4)(30, 5).index_put((torch.tensor(7),), vector(torch.nan))
    with_arrays = fed(ConstrainedLoss(), batches)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    assert_same_state(fed(ConstrainedLoss(), batches), with_arrays, 1e-12)


def test_only_the_safeguard_stops_an_infeasible_constraint_and_warns():
    def run(criterion):
        for _ in range(1500):
            criterion(torch.tensor(2.0), inequality={"met": torch.tensor(-1.0), "hopeless": torch.tensor(4.0)})
        return criterion.estimates[1]

    with pytest.warns(UserWarning, match=r"inequality\['hopeless'\] sits at its bound.*infeasible"):
        close(run(ConstrainedLoss(bound=10)), 10 / 4)
    assert run(ConstrainedLoss("standard_alm", bound=10)) > 100


def test_mistakes_are_named_and_change_nothing():
    criterion, loss = ConstrainedLoss(), torch.tensor(1.0)
    criterion(loss, inequality=torch.ones(3))
    before = copy.deepcopy(criterion)
    for arguments, error, words in [
        ({"inequality": torch.ones(4)}, ValueError, r"\(3,\).*\(4,\)"),
        ({"equality": torch.ones(3)}, ValueError, "had the shapes"),
        ({"inequality": torch.ones(3), "inequality_surrogate": torch.ones(2)}, ValueError, "surrogates"),
        ({"inequality": torch.ones(3), "inequality_mask": torch.ones(3)}, TypeError, "Boolean"),
        ({"inequality": torch.ones(3), "inequality_mask": torch.ones(2) > 0}, ValueError, r"mask has shape \[2\]"),
        ({"inequality": torch.ones(3), "equality_mask": torch.ones(3) > 0}, ValueError, "a mask for equality"),
        ({"inequality": torch.ones(3) > 0}, TypeError, "a - b"),
        ({"inequality": torch.ones(3), "index": torch.arange(3)}, ValueError, "samples"),
    ]:
        with pytest.raises(error, match=words):
            criterion(loss, **arguments)
    assert_same_state(criterion, before)
    with pytest.raises(ValueError, match="Did you mean 'ascent'"):
        ConstrainedLoss("acsent")


PROCESS = """
import copy, sys, torch, torchcon
from torch import distributed
rank, folder = int(sys.argv[1]), sys.argv[2]
distributed.init_process_group("gloo", f"file://{folder}/meeting", world_size=2, rank=rank)
torch.manual_seed(0)
network, inputs = torch.nn.Linear(3, 1).double(), torch.randn(8, 3).double()
found = []
for together in (True, False):
    own, rows = copy.deepcopy(network), torch.arange(8)
    if together:
        own, rows = torch.nn.parallel.DistributedDataParallel(own), rows[rank::2]
    shared, by_sample = (torchcon.ConstrainedLoss(samples=each, synchronised=together) for each in (None, 8))
    optimiser = torch.optim.SGD(own.parameters(), 0.05)
    for _ in range(30):
        optimiser.zero_grad()
        outputs = own(inputs[rows])[:, 0]
        loss = outputs.square().mean()
        (shared(loss, equality=outputs.mean() - 1) + by_sample(loss, inequality=0.5 - outputs, index=rows)).backward()
        optimiser.step()
    found.append(torch.cat([shared.multipliers, by_sample.multipliers.flatten()]))


class Both(torch.nn.Module):
    def __init__(self, options):
        super().__init__()
        self.network, self.criterion = copy.deepcopy(network), torchcon.ConstrainedLoss(**options)

    def forward(self, inputs):
        outputs = self.network(inputs)
        return self.criterion(outputs.square().mean(), equality=outputs.mean() - 1)


for options in ({"accumulation": 4}, {"synchronised": False}):
    inside, outside = Both(options), Both(options)
    outside.network = torch.nn.parallel.DistributedDataParallel(outside.network)
    for model in (torch.nn.parallel.DistributedDataParallel(inside), outside):
        optimiser = torch.optim.SGD(model.parameters(), 0.05)
        for _ in range(30):
            optimiser.zero_grad()
            model(inputs[rank::2]).backward()
            optimiser.step()
    assert inside.criterion.multipliers.any() and inside.criterion.multipliers.equal(outside.criterion.multipliers)
torch.save(found, f"{folder}/{rank}.pt")
distributed.destroy_process_group()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It names Linux's loopback interface.")
def test_two_processes_agree_with_each_other_and_with_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    processes = [subprocess.Popen([sys.executable, "-c", PROCESS, str(rank), tmp_path]) for rank in range(2)]
    assert [process.wait(200) for process in processes] == [0, 0]
    (first, alone), (second, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert first.equal(second) and first[0] != 0 and first[1:].any()
    close(first, alone, 1e-10)


def test_the_lab_sweeps_the_updates(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    command = [sys.executable, "-m", "torchcon.train", "-m", "+study=dual_updates", "steps=20", "task=physics_informed"]
    subprocess.run([*command, f"hydra.sweep.dir={tmp_path}"], check=True, cwd=Path(__file__).parents[1])
    folders = sorted(path.parent for path in tmp_path.glob("*/checkpoint.pt"))
    assert len(folders) == 4
    for folder in folders:
        events, saved = EventAccumulator(str(folder)).Reload(), torch.load(folder / "checkpoint.pt")["criterion"]
        assert {"constraints/equality_norm", "penalty/penalty", "dual/value"} <= set(events.Tags()["scalars"])
        close(events.Scalars("dual/multiplier_1")[-1].value, saved["_extra_state"][1]["multipliers"][1])


def test_a_full_batch_solve_that_is_cut_short_returns_its_progress():
    torch.manual_seed(0)
    task, rows = Fairness(width=30), torch.arange(Fairness.samples)
    problem, before = (
        Problem(lambda own: own(rows).loss, inequality=lambda own: own(rows).inequality),
        task.outcome()[0],
    )
    early = solve(problem, task, max_iterations=2)
    assert early.objective < before - 0.1 and early.feasibility == 0
    result = solve(problem, task, max_iterations=5)
    result.load_into(task)
    loss, violation = task.outcome()
    assert result.evaluations["hessians"] == 0 and loss < before - 0.1 and violation == 0


def test_a_module_with_buffers_that_differentiates_by_its_inputs():
    torch.manual_seed(0)
    task, rows = PhysicsInformed(width=4), torch.arange(0, PhysicsInformed.samples, 16)
    problem, before = Problem(lambda own: own(rows).loss, lambda own: own(rows).equality), task.outcome()
    solve(problem, task, max_iterations=15).load_into(task)
    assert task.outcome()[1] < before[1] / 2


def test_a_constraint_without_a_gradient_gives_a_warning_unless_it_has_a_surrogate(recwarn):
    x = vector(1, -2).requires_grad_()
    rate = (x > 0).double().mean()
    ConstrainedLoss()(x.sum(), inequality=rate, inequality_surrogate=x.sigmoid().mean())
    ConstrainedLoss()(x.sum().detach(), inequality=rate)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"inequality\['rate'\] has no gradient.*inequality_surrogate"):
        ConstrainedLoss()(x.sum(), inequality={"norm": x @ x, "rate": rate})


def test_a_number_and_a_renamed_constraint_are_refused_with_their_own_advice():
    criterion, value = ConstrainedLoss(), vector(1)
    with pytest.raises(TypeError, match=r"is a float.*\.item"):
        criterion(value, inequality=1.0)
    criterion(value, inequality={"first": value})
    with pytest.raises(ValueError, match="Give the same constraints"):
        criterion(value, inequality={"second": value})
