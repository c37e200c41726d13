"""What must also work beyond the reach of dense matrices."""

import numpy as np
import pytest
import torch

from tests.methods.test_compiled_loop import assert_same_run
from tests.truth import close, randoms
from torchcon import Problem, diagnose, prepare, solve
from torchcon.problems import get, power_flow

N = 6000
ZEROS = torch.zeros(N, dtype=torch.float64)
TARGET = torch.linspace(-1, 2, N, dtype=torch.float64)


def saddle(depth):
    """At zero only x[1] - x[2] curves downwards along the constraints. The minima have x[1] = -x[2] = +-sqrt(depth)."""
    return Problem(
        lambda x: (x[1:3].square() - depth).square().sum() + x[0] ** 2 + x[3:].square().sum(),
        equality=lambda x: torch.cat([x[1:2] + x[2], x[10::2] - x[11::2].sin()]),
    )


@pytest.mark.parametrize("depth", [1.0, 0.01])
def test_the_review_leaves_a_saddle(depth):
    assert solve(saddle(depth), ZEROS, review=False).x.abs().max() == 0
    result = solve(saddle(depth), ZEROS)
    assert result.success
    close(result.x[1:3].abs(), [depth**0.5] * 2)


def test_diagnose_finds_the_least_curvature():
    report = diagnose(saddle(1.0), ZEROS, verbose=False)
    assert report.is_kkt and report.licq and report.second_order == "no minimum"
    close(report.least_curvature, -4)
    report = diagnose(saddle(1.0), torch.cat([ZEROS.new_tensor([0, 1, -1]), ZEROS[3:]]), verbose=False)
    assert report.second_order == "strict minimum"
    close(report.least_curvature, 2)
    assert not diagnose(saddle(1.0), ZEROS + 0.1, verbose=False).is_kkt


def test_diagnose_fits_multipliers_and_names_dependent_constraints():
    def inequality(x):
        return {"twin": 2 * (x[-1] - 1), "cusp": -(x[0] ** 3), "pinch": x[1:101].sum()}

    problem = Problem(lambda x: (x - TARGET).square().sum() / 2, lower=0.0, upper=1.0)
    report = diagnose(problem, TARGET.clamp(0, 1), verbose=False)
    assert report.is_kkt and report.licq and report.mfcq
    close(report.upper_multipliers - report.lower_multipliers, TARGET - TARGET.clamp(0, 1), 1e-5)
    groups = {"twin": ({"inequality", f"upper x[{N - 1}]"}, True, True), "cusp": ({"inequality"}, False, False)}
    groups["pinch"] = {"inequality", *(f"lower x[{index}]" for index in range(1, 101))}, False, True
    for key, (group, mfcq, cpld) in groups.items():
        own = Problem(problem.objective, None, lambda x, key=key: inequality(x)[key], 0.0, 1.0)
        report = diagnose(own, TARGET.clamp(0, 1), verbose=False)
        assert report.is_kkt and (report.licq, report.mfcq, report.cpld) == (False, mfcq, cpld), key
        assert [set(each) for each in report.dependent] == [group]


def test_gradients_where_many_constraints_are_nearly_active_or_dependent():
    """The projection on a box, whose bounds are also written as constraints. Hundreds are missed by a hair."""
    target = torch.where(torch.arange(N) % 20 == 0, 1e-5 * (1 + TARGET.abs()), TARGET + 1e-3).requires_grad_()
    problem = Problem(lambda x, p: (x - p).square().sum(), inequality=lambda x, _: -x - x**3, lower=0.0)
    result = solve(problem, ZEROS + 1, params=target, review=False)
    close(torch.autograd.grad(result.x.sum(), target)[0], 1.0 * (target > 0))


def ring(buses):
    """A grid with a generator at every fifth bus."""
    random = np.random.default_rng(0)
    tables = {
        "bus": [f"{i + 1} {1 if i else 3} {random.uniform(5, 25)} 3 0 0 1 1 0 230 1 1.1 0.9" for i in range(buses)],
        "gen": [f"{i + 1} 0 0 100 -100 1 100 1 200 0" for i in range(0, buses, 5)],
        "branch": [f"{i + 1} {(i + 1) % buses + 1} 0.002 0.02 0 70 0 0 0 0 1 -30 30" for i in range(buses)],
        "gencost": [f"2 0 0 3 0.01 {random.uniform(10, 40)} 0" for _ in range(0, buses, 5)],
    }
    head = "function mpc = ring\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    return head + "".join(f"mpc.{name} = [\n" + ";\n".join(rows) + ";\n];\n" for name, rows in tables.items())


def test_both_loops_treat_a_large_problem_alike(tmp_path):
    (tmp_path / "ring.m").write_text(ring(40))
    problem, x0 = power_flow.load(tmp_path / "ring.m")
    flat = torch.cat(list(x0.values()))

    def on_vector(function):
        return lambda x: function(dict(zip(x0, x.split([len(each) for each in x0.values()]), strict=True)))

    functions = map(on_vector, (problem.objective, problem.equality, problem.inequality))
    bounds = (np.concatenate(list(each.values())) for each in (problem.lower, problem.upper))
    # The stationarity is a difference of terms of size 1e4, whose rounding varies with the processor.
    assert assert_same_run(Problem(*functions, *bounds), flat, {"tol": 1e-6}, history_tol=1e-2).success


def test_auto_hands_on_a_run_that_crawls():
    """The objective jumps at its infimum, so no method can halve its error for long."""
    problem, seen = Problem(lambda x: (x + 5 * (x < 0)).sum(), lower=-1.0), []
    solve(problem, [1.0], restarts=0, rewrite_kinks=False, callback=lambda progress: seen.append(progress.method))
    assert 0 < seen.index("sqp") <= 60


def test_verbose_prints_each_iteration_beside_a_callback(capsys):
    example, seen = get("hs71"), []
    result = solve(example.problem, example.x0, verbose=True, callback=lambda progress: seen.append(progress.objective))
    head, *lines = capsys.readouterr().out.splitlines()
    assert head.split()[:3] == ["iteration", "objective", "feasibility"] and len(lines) >= result.iterations
    close([float(line.split()[1]) for line in lines], seen, 1e-7)
    prepared = prepare(example.problem, example.x0)
    prepared(example.x0)
    assert capsys.readouterr().out == ""
    prepared(example.x0, verbose=True)
    assert capsys.readouterr().out.splitlines() == [head, *lines]
    with pytest.raises(TypeError, match="verbose"):
        solve(example.problem, example.x0, verbose="yes")


def test_a_huge_problem_that_is_too_stiff_for_lbfgs_goes_on_to_sparse_matrices():
    """A string of given area, above a floor that it does not reach, is a parabola."""
    t = torch.linspace(0, 1, 100_003, dtype=torch.float64)[1:-1]

    def energy(x):
        return len(t) * (x.diff().square().sum() + x[0] ** 2 + x[-1] ** 2)

    result = solve(Problem(energy, lambda x: x.mean() - 1, lower=-1), torch.zeros_like(t))
    assert result.success and result.method == "predictor_corrector"
    close(result.x, 6 * t * (1 - t), 1e-4)


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_principal_components_need_no_matrices_of_their_own(is_symmetric):
    """From a start within the span of the other eigenvectors, exact steps would end at a saddle."""
    data = randoms(0)(300, 160) * torch.linspace(2, 0.2, 160)
    covariance, eye = data.T @ data / 300, torch.eye(8, dtype=torch.float64)
    problem = Problem(lambda x: -(x.T @ covariance @ x).trace(), lambda x: x.T @ x - eye)
    others = torch.linalg.eigh(covariance)[1][:, : 160 - is_symmetric]
    result = solve(problem, torch.linalg.qr(others @ others.T @ randoms(1)(160, 8)).Q)
    assert result.success and "hundreds of gradients" in result.notes
    close(-result.objective, torch.linalg.eigvalsh(covariance)[-8:].sum(), 1e-7)


def test_a_costly_function_of_few_variables_gets_secants():
    """The Gaussian likelihood is greatest where the covariance has the data's own blocks of eigenvalues."""
    axes, spread = torch.linalg.qr(randoms(0)(150, 150)).Q, torch.linspace(0.5, 2, 150, dtype=torch.float64)
    sample = axes * spread @ axes.T

    def loss(variances):
        factor = torch.linalg.cholesky(axes * variances.repeat_interleave(10) @ axes.T)
        return 2 * factor.diagonal().log().sum() + torch.cholesky_solve(sample, factor).trace()

    result = solve(Problem(loss, lower=0.01), torch.ones(15, dtype=torch.float64))
    assert result.success and "BFGS" in result.notes and result.evaluations["hessians"] <= 3
    close(result.x, spread.view(15, 10).mean(1))
