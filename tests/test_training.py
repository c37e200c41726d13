"""``ConstrainedLoss``, against steps worked on paper and problems with closed forms."""

import copy
import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, strategies

from tests.truth import close, randoms, seeds, vector
from torchcon import ConstrainedLoss, Problem, solve
from torchcon.problems.training import Autoencoder, Fairness, PhysicsInformed
from torchcon.training.loop import train
from torchcon.training.updates import LEAD, Duals, Losses, Rule, updated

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
    assert abs(x.mean() - 1) < 0.04 and x.std() < 0.15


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
    """Without the forecast, x keeps swinging by 0.22 and 0.05. The multiplier is -(1 + 2 x)."""
    x, criterion, seen = torch.zeros((), dtype=torch.float64, requires_grad=True), ConstrainedLoss(), []
    optimiser = make(x)
    for _ in range(2000):
        optimiser.zero_grad()
        criterion(x * x + x + 5, equality=x - 1).backward()
        optimiser.step()
        seen.append(abs(x.item() - 1))
    assert max(seen[-200:]) < 1e-3
    close(criterion.eq_multipliers, -3, 1e-2)


def test_only_a_constraint_that_moves_smoothly_gets_a_forecast():
    """A straight line is forecast three steps ahead. The PI controller does without."""
    default, controller, noise = ConstrainedLoss(), ConstrainedLoss("pi"), randoms(0)(500)
    for step in range(500):
        for criterion in (default, controller):
            criterion(torch.tensor(1.0), equality=torch.stack([vector(step)[0], noise[step]]))
    close(default.violations - controller.violations, [3, 0], 1e-3)


def test_steps_on_paper():
    loss, c = torch.tensor(4.0), vector(2, -1)
    ascent, controller, default = (
        ConstrainedLoss("ascent", rate=0.5),
        ConstrainedLoss("pi", rate=0.5, penalty=3),
        ConstrainedLoss(),
    )
    for criterion in (ascent, controller, default):
        assert criterion(loss, c, c) == 4
    close(ascent.multipliers, [1, -0.5, 1, 0])
    close(controller.multipliers, [7, -3.5, 7, 0])
    gains, sizes, violations = 1 / (1.3 * vector(2, 1, 2, 1)), 0.2 * 0.04 / 4 / vector(2, 1, 2, 1), vector(2, -1, 2, 0)
    boost = 1 + 25 / (1 + (1 / 80) ** 4) / (1 + (4 / (4 * 0.04)) ** 4)
    estimates = 0.035 * boost * gains * sizes * violations
    penalties = gains * (0.4 * sizes + 0.002**0.5 * 0.998 * estimates.abs())
    close(default.penalties, penalties, 1e-12)
    close(default.multipliers, estimates + penalties * violations, 1e-12)
    close(ascent.eval()(loss, c, c), 4 + 2 + 0.5 + 2)
    close(ascent.multipliers, [1, -0.5, 1, 0])


@given(seed=seeds, m=strategies.integers(1, 12))
def test_floats_and_arrays_step_as_tensors_do(seed, m):
    random, criterion, rule = randoms(seed), ConstrainedLoss(bound=0.01), Rule(None, None, 0.01, LEAD)
    lowest = torch.cat([vector(-torch.inf), torch.zeros(m)])
    duals = Duals(*torch.zeros(len(Duals._fields), m + 1, dtype=torch.float64))
    losses = Losses(*torch.zeros(len(Losses._fields), dtype=torch.float64))
    for loss, values in zip(random(30), 0.5 + random(30, m + 1), strict=True):
        criterion(loss, values[:1], values[1:])
        losses = losses.after(loss)
        duals = updated(duals, rule, losses, values, lowest, m + 1)
    for name in ("multipliers", "estimates", "violations", "penalties"):
        close(getattr(criterion, name), getattr(duals, name), 1e-12)


def test_a_noisy_constraint_does_not_slow_adam():
    """Plain ascent at a good rate is the peer. Without the factor S, our loss is 5% above its own."""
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


def test_a_constant_in_the_loss_hardly_raises_the_penalty():
    """The loss's spread is about 1, and a hundredth of the constant is added to it."""
    batches = randoms(0)(50, 5)
    plain, shifted = (fed(ConstrainedLoss(), batches + vector(constant, 0, 0, 0, 0)) for constant in (0, 100))
    assert (shifted.penalties < 3 * plain.penalties).all()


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
    """Adam needs 400 steps to reach the limit at any multiplier. The right one is 0.02."""
    criterion, estimates = ConstrainedLoss(), []

    def terms(x):
        estimates.append(criterion.estimates.sum().item())
        return {"loss": 0.01 * x.square().sum(), "inequality": 1 - x}

    close(descend(terms, criterion, 3000, 1, 0.001), [1], 0.02)
    assert max(estimates) < 0.2


def fed(criterion, batches):
    for batch in batches:
        index = {} if criterion.samples is None else {"index": torch.tensor([0, 2])}
        criterion(batch[0], equality=batch[1:3], inequality={"limit": batch[3:]}, **index)
    return criterion


def assert_same_state(ours, theirs, tol=0):
    for own, other in zip(ours.buffers(), theirs.buffers(), strict=True):
        close(own, other, tol)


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
        close(run(ConstrainedLoss(bound=10)), 10 * 0.02 / 4)
    assert run(ConstrainedLoss("standard_alm", bound=10)) > 100


def test_mistakes_are_named_and_change_nothing():
    criterion, loss = ConstrainedLoss(), torch.tensor(1.0)
    criterion(loss, inequality=torch.ones(3))
    before = copy.deepcopy(criterion)
    for arguments, error, words in [
        ({"inequality": torch.ones(4)}, ValueError, r"\(3,\).*\(4,\)"),
        ({"equality": torch.ones(3)}, ValueError, "had the shapes"),
        ({"inequality": torch.ones(3), "inequality_surrogate": torch.ones(2)}, ValueError, "surrogates"),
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
        close(events.Scalars("dual/multiplier_1")[-1].value, saved["multipliers"][1])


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
