"""The examples of SciPy's own documentation, with its printed answers."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import (
    BFGS,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    basinhopping,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
    shgo,
)
from scipy.sparse.linalg import aslinearoperator

from tests.truth import close
from torchcon import Status, scipy_method

AUTO = scipy_method("auto")


def constraint_hessian(x, v):
    return v[0] * np.array([[2, 0], [0, 0]]) + v[1] * np.array([[2, 0], [0, 0]])


def tutorial(form=np.array, **derivatives):
    linear = LinearConstraint(form([[1, 2], [2, 1]]), [-np.inf, 1], [1, 1])
    nonlinear = NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1, **derivatives)
    return {"constraints": [linear, nonlinear], "bounds": Bounds([0, -0.5], [1.0, 2.0])}


def constraint_jacobian(x):
    return [[2 * x[0], 1], [2 * x[0], -1]]


@pytest.mark.parametrize("method", ["auto", "interior_point", "sqp", "safeguarded_alm"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"jac": rosen_der, "hess": rosen_hess, **tutorial(jac=constraint_jacobian, hess=constraint_hessian)},
        {
            "jac": rosen_der,
            "hessp": rosen_hess_prod,
            **tutorial(
                scipy.sparse.csr_array,
                jac=lambda x: scipy.sparse.csc_matrix(constraint_jacobian(x)),
                hess=lambda x, v: aslinearoperator(constraint_hessian(x, v)),
            ),
        },
        {"jac": "2-point", "hess": BFGS(), **tutorial()},
    ],
)
def test_the_tutorial(method, arguments):
    result = minimize(rosen, [0.5, 0], method=scipy_method(method), **arguments)
    assert result.success and result.status == 0
    close(result.x, [0.41494531, 0.17010937], 1e-5)


def test_multipliers_follow_both_of_scipys_conventions():
    constraints = [
        {"type": "ineq", "fun": lambda x, a: x[0] - a * x[1] + 2, "args": (2,)},
        {"type": "ineq", "fun": lambda x: -x[0] - 2 * x[1] + 6, "jac": lambda x: [-1, -2]},
        {"type": "ineq", "fun": lambda x: -x[0] + 2 * x[1] + 2},
    ]

    def fun(x, a):
        return (x[0] - 1) ** 2 + (x[1] - a) ** 2, 2 * (x - [1, a])

    result = minimize(
        fun, (2, 0), args=(2.5,), jac=True, method=AUTO, bounds=((0, None), (0, None)), constraints=constraints
    )
    close(result.x, [1.4, 1.7])
    close(result.multipliers, [0.8, 0, 0])
    close(result.jac, [0.8, -1.6])
    ours, theirs = (
        minimize(rosen, [0.5, 0], jac=rosen_der, method=method, tol=1e-9, **tutorial())
        for method in (AUTO, "trust-constr")
    )
    close(np.concatenate(ours.v), np.concatenate(theirs.v), 1e-3)


def test_a_two_sided_constraint():
    ring = NonlinearConstraint(lambda x: x @ x, 1, 4)
    for centre, radius, multiplier in ((0.25, 1, -0.75), (3, 2, 0.5)):
        result = minimize(lambda x, c=centre: (x[0] - c) ** 2 + x[1] ** 2, [1, 1], method=AUTO, constraints=ring)
        close(result.x, [radius, 0], 1e-5)
        close(result.v[0], [multiplier], 1e-5)


def test_callbacks_limits_and_options():
    seen = []

    def stop(intermediate_result):
        seen.append(intermediate_result.fun)
        raise StopIteration

    assert minimize(rosen, [-1.2, 1], method=AUTO, callback=stop).status == Status.INTERRUPTED and len(seen) == 1
    assert minimize(rosen, [-1.2, 1], method=AUTO, callback=lambda x, state: state.nit == 2).nit == 2
    with pytest.warns(OptimizeWarning, match="ftol"):
        result = minimize(rosen, [-1.2, 1], method=AUTO, callback=seen.append, options={"maxiter": 3, "ftol": 1})
    assert not result.success and result.nit == 3 and seen[-1].shape == (2,) and "quasi-Newton" in result.message


def test_differences_stay_inside_the_bounds():
    def fun(x):
        assert (x >= 0).all() and x[2] == 1
        return x[0] + (x[1] - 2) ** 2 + x[2]

    close(minimize(fun, [0, 0, 0], method=AUTO, bounds=[(0, 1), (0, None), (1, 1)]).x, [0, 2, 1])


def test_a_saddle_is_left_without_any_derivative():
    cap = {"type": "ineq", "fun": lambda x: 10 - x.sum()}
    close(minimize(lambda x: -x @ x, [2, 2], method=AUTO, bounds=[(0, 100)] * 2, constraints=cap).fun, -100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "2 variables"),
        ({"bounds": [(1, 0)] * 2}, "crossed"),
        ({"constraints": {"type": "le", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq", "fun": lambda x: x[0] == 1}}, "comparison"),
        ({"jac": lambda x: [1, 2, 3]}, "2 variables"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(rosen, [0, 0], method=AUTO, **arguments)


def test_differences_that_drown_in_rounding_give_no_success():
    result = minimize(lambda x: 1e12 + (x[0] - 1) ** 2, [0.0], method=AUTO)
    assert not result.success and "Give jac" in result.message


def test_a_tiny_objective():
    constraint = {"type": "eq", "fun": lambda x: x.sum() - 1}
    found = minimize(
        lambda x: 1e-9 * (x[0] + 2 * x[1]), [0.5, 0.5], method=AUTO, bounds=[(0, None)] * 2, constraints=constraint
    )
    assert found.success
    close(found.x, [1, 0], 1e-5)


@pytest.mark.parametrize("wrap", [lambda value: value, float, lambda value: float(value) / 3])
@pytest.mark.parametrize(("level", "accuracy"), [(0, 1e-4), (1000, 0.02), (1e5, 0.2)])
def test_a_function_that_computes_in_float32(wrap, level, accuracy):
    found = minimize(lambda x: wrap(np.float32(level + (x[0] - 3) ** 2)), [0.0], method=AUTO)
    assert abs(found.x[0] - 3) <= accuracy and found.success == (level == 0)


@pytest.mark.parametrize("bounds", [[(0, None), (0, np.array([0.5]))], zip([0, 0], [None, 0.5], strict=True)])
def test_bounds_and_constraints_in_any_collection(bounds):
    constraints = {"cap": {"type": "ineq", "fun": lambda x: 0.9 - x[0]}}.values()
    close(minimize(lambda x: -x.sum(), [0, 0], method=AUTO, bounds=bounds, constraints=constraints).x, [0.9, 0.5])


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
def test_as_the_local_method_of_shgo():
    constraint = {"type": "ineq", "fun": lambda x: x.sum() - 1}
    found = shgo(lambda x: x @ x, [(-2, 2)] * 2, constraints=constraint, minimizer_kwargs={"method": scipy_method()})
    close(found.x, [0.5, 0.5], 1e-5)


def test_as_the_local_method_of_basinhopping():
    local = {"method": scipy_method(), "constraints": {"type": "ineq", "fun": lambda x: x.sum() - 1}}
    close(basinhopping(lambda x: x @ x, [2.0, 0.0], niter=2, minimizer_kwargs=local, seed=0).x, [0.5, 0.5], 1e-5)


def test_a_callback_written_for_trust_constr():
    states, circle = [], NonlinearConstraint(lambda x: x @ x, 1, 1)
    minimize(
        lambda x: x.sum(), [1.0, -2.0], method=AUTO, constraints=circle, callback=lambda x, state: states.append(state)
    )
    assert [state.niter for state in states[:2]] == [1, 2] and states[-1].optimality < 1e-5
    close(states[0].constr_violation, abs(states[0].constr[0][0] - 1))


@pytest.mark.parametrize("name", ["hestenes", "newton_kkt", "barrier"])
def test_keep_feasible_is_refused_by_a_method_that_leaves_the_bounds(name):
    with pytest.raises(ValueError, match="cannot keep_feasible"):
        minimize(rosen, [0.5, 0.5], method=scipy_method(name), bounds=Bounds(0, 1, keep_feasible=True))


@pytest.mark.parametrize("has_hessians", [True, False])
def test_sparse_matrices_stay_sparse(has_hessians):
    """Each pair is projected on the unit disc. At the start, the Jacobian has dropped all its entries as zeros."""
    n = 6000
    target, pairs = np.sin(np.arange(n)) * 1.5, scipy.sparse.kron(scipy.sparse.eye(n // 2), [[1, 1]], "csr")
    second = {"hess": lambda x, v: scipy.sparse.diags(2 * v.repeat(2))} if has_hessians else {}
    discs = NonlinearConstraint(
        lambda x: pairs @ x**2, -np.inf, 1, lambda x: pairs @ scipy.sparse.diags(2 * x), **second
    )
    tracemalloc.start()
    found = minimize(
        lambda x: (x - target) @ (x - target) / 2,
        np.zeros(n),
        jac=lambda x: x - target,
        hess=(lambda x: scipy.sparse.eye(n)) if has_hessians else None,
        constraints=[discs, LinearConstraint(pairs, -5, 5)],
        method=scipy_method("auto"),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.success and peak < n * n  # A dense Jacobian would take four times as many bytes.
    np.testing.assert_allclose(found.x, target / np.sqrt(np.maximum(pairs @ target**2, 1)).repeat(2), atol=1e-5)


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_the_multipliers_of_a_mixed_constraint_stand_where_slsqp_puts_them():
    mixed = scipy.optimize.LinearConstraint(np.eye(4)[:3], [1, 2, -np.inf], [1, np.inf, -3])
    given = {
        "fun": lambda x: x @ x,
        "x0": np.zeros(4),
        "constraints": [mixed, {"type": "ineq", "fun": lambda x: x[3] - 4}],
    }
    ours, theirs = (scipy.optimize.minimize(method=method, **given) for method in (scipy_method("auto"), "SLSQP"))
    np.testing.assert_allclose(ours.multipliers, [2, 8, 4, 6], 1e-5)
    np.testing.assert_allclose(ours.multipliers, theirs.get("multipliers", ours.multipliers), 1e-3)


def test_an_optional_state_no_limit_and_a_fixed_variable():
    def minimized(**options):
        return scipy.optimize.minimize(scipy.optimize.rosen, [0.5, 0, 0], method=scipy_method("auto"), **options)

    assert minimized(callback=lambda x, state=None: state.nit == 2).nit == 2
    points = []
    assert minimized(callback=lambda x, log=points: log.append(x), options={"maxiter": np.inf}).nit == len(points)
    fixed = minimized(bounds=[(0.5, 0.5), (None, None), (None, None)])
    assert fixed.success and np.isnan(fixed.jac).tolist() == [True, False, False]
