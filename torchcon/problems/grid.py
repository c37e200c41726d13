"""A power grid in per-unit quantities, from a MATPOWER case. What the model lacks is refused by name."""

from dataclasses import dataclass

import numpy as np

from torchcon.problems.matpower import Case, Table, fault

_REFERENCE, _ISOLATED = 3, 4
"""Bus types."""
_PIECEWISE, _POLYNOMIAL = 1, 2
"""The cost models."""
_ROUNDED_COSTS = 1e-4
"""A piecewise linear cost counts as convex if no segment passes above a point by more than this share of the costs."""
_FULL_TURN = 360
_LACKING = {
    "dcline": "DC lines",
    "busdc": "DC grids",
    "dcbus": "DC grids",
    "storage": "storage",
    "switch": "switches",
    "A": "user-defined constraints",
    "user_constraints": "user-defined constraints",
    "N": "user-defined costs",
    "userfcn": "user-defined extensions",
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "ne_branch": "candidate branches",
} | dict.fromkeys("bus3p gen3p load3p shunt3p line3p xfmr3p buslink".split(), "three-phase networks")
"""Fields that would change the problem. Any other extra field, such as the buses' names, is ignored."""


@dataclass
class Segments:
    """The lines of which each piecewise linear cost is the greatest."""

    output: np.ndarray
    cost: np.ndarray
    """For each line, the places of its generator's output and of its cost among the piecewise linear ones."""
    slope: np.ndarray
    intercept: np.ndarray


@dataclass
class Grid:
    """The buses, generators and branches that are in service, in the file's order. Powers are complex."""

    demand: np.ndarray
    shunt: np.ndarray
    least_voltage: np.ndarray
    greatest_voltage: np.ndarray
    is_reference: np.ndarray

    generator_bus: np.ndarray
    least_real: np.ndarray
    greatest_real: np.ndarray
    least_reactive: np.ndarray
    greatest_reactive: np.ndarray
    costs: np.ndarray
    """``[power, output]``: the coefficients of each polynomial cost, from the constant upwards. The outputs are the
    generators' real powers, and then their reactive ones if those have costs."""

    ends: np.ndarray
    """``[2, branch]``: the buses from which and to which each branch runs."""
    own_admittance: np.ndarray
    mutual_admittance: np.ndarray
    """Both ``[2, branch]``. The current into an end is own * its voltage + mutual * the other end's voltage."""
    rating: np.ndarray
    least_angle: np.ndarray
    greatest_angle: np.ndarray
    """These three are infinite where there is no limit."""

    reference_angle: np.ndarray | float = 0.0
    """That of each reference bus."""
    segments: Segments | None = None
    reactive_share: np.ndarray | None = None
    """The ratio of reactive to real power that each dispatchable load keeps, and NaN for other generators."""


def make_grid(case: Case) -> Grid:
    for name, line in case.others.items():
        if (feature := _LACKING.get(name.split(".")[0])) is not None:
            raise fault(case.path, line, f"the model has no {feature} (mpc.{name}).")
    base, (buses, generators, branches) = case.base_power, (case.tables[name] for name in ("bus", "gen", "branch"))
    costs = _cost_table(case)
    _check_bus_numbers(buses, generators, branches)
    buses = buses.rows(buses["type"] != _ISOLATED)
    running = (generators["status"] > 0) & np.isin(generators["bus"], buses["bus_i"])
    generators, costs = generators.rows(running), costs.rows(np.resize(running, len(costs)))
    connected = np.isin(branches["fbus"], buses["bus_i"]) & np.isin(branches["tbus"], buses["bus_i"])
    branches = branches.rows((branches["status"] > 0) & connected)
    _check_values(buses, generators, branches)

    order = np.argsort(buses["bus_i"])

    def place(numbers: np.ndarray) -> np.ndarray:
        return order[np.searchsorted(buses["bus_i"], numbers, sorter=order)]

    series = 1 / (branches["r"] + 1j * branches["x"])
    tap = np.where(branches["ratio"] == 0, 1, branches["ratio"]) * np.exp(1j * np.radians(branches["angle"]))
    own = series + 0.5j * branches["b"]
    least_angle, greatest_angle = _angle_limits(branches)
    return Grid(
        demand=(buses["Pd"] + 1j * buses["Qd"]) / base,
        shunt=(buses["Gs"] + 1j * buses["Bs"]) / base,
        least_voltage=buses["Vmin"],
        greatest_voltage=buses["Vmax"],
        is_reference=buses["type"] == _REFERENCE,
        generator_bus=place(generators["bus"]),
        least_real=generators["Pmin"] / base,
        greatest_real=generators["Pmax"] / base,
        least_reactive=generators["Qmin"] / base,
        greatest_reactive=generators["Qmax"] / base,
        costs=_coefficients(costs, base),
        ends=np.stack([place(branches["fbus"]), place(branches["tbus"])]),
        own_admittance=np.stack([own / abs(tap) ** 2, own]),
        mutual_admittance=np.stack([-series / tap.conj(), -series / tap]),
        rating=np.where(branches["rateA"] == 0, np.inf, branches["rateA"] / base),
        least_angle=least_angle,
        greatest_angle=greatest_angle,
        reference_angle=np.radians(buses["Va"][buses["type"] == _REFERENCE]),
        segments=_segments(costs, base),
        reactive_share=_reactive_shares(generators),
    )


def _cost_table(case: Case) -> Table:
    costs, count = case.tables["gencost"], len(case.tables["gen"])
    if len(costs) not in (count, 2 * count):
        raise ValueError(f"{case.path}: mpc.gencost has {len(costs)} rows, but mpc.gen has {count}.")
    return costs


def _check_bus_numbers(buses: Table, generators: Table, branches: Table) -> None:
    repeated = np.ones(len(buses), bool)
    repeated[np.unique(buses["bus_i"], return_index=True)[1]] = False
    buses.refuse(repeated, "an earlier bus has the same number.")
    buses.refuse(~np.isin(buses["type"], [1, 2, _REFERENCE, _ISOLATED]), "a bus's type must be 1, 2, 3 or 4.")
    if not (buses["type"] == _REFERENCE).any():
        raise ValueError(f"{buses.path}: mpc.bus has no reference bus, which has type 3.")
    for table, column in ((generators, "bus"), (branches, "fbus"), (branches, "tbus")):
        table.refuse(~np.isin(table[column], buses["bus_i"]), f"{column} names a bus that mpc.bus lacks.")


def _check_values(buses: Table, generators: Table, branches: Table) -> None:
    for table, low, high in ((buses, "Vmin", "Vmax"), (generators, "Pmin", "Pmax"), (generators, "Qmin", "Qmax")):
        table.refuse(table[low] > table[high], f"{low} is greater than {high}.")
    for table, columns in ((buses, "Pd Qd Gs Bs Va"), (branches, "r x b ratio angle")):
        for column in columns.split():
            table.refuse(np.isinf(table[column]), f"{column} is infinite.")
    branches.refuse((branches["r"] == 0) & (branches["x"] == 0), "the model has no branches without impedance.")
    branches.refuse(branches["rateA"] < 0, "rateA is negative.")
    curve = generators.further()[:, :2]
    if curve.shape[1] == 2:
        generators.refuse(curve[:, 0] != curve[:, 1], "the model has no PQ capability curves (Pc1 and Pc2).")


def _angle_limits(branches: Table) -> tuple[np.ndarray, np.ndarray]:
    """As in MATPOWER, a full turn or two zeros mean no limit."""
    given = branches.further()
    low, high = given[:, :2].T if given.shape[1] >= 2 else np.zeros((2, len(branches)))
    branches.refuse(low > high, "angmin is greater than angmax.")
    unlimited = (low == 0) & (high == 0)
    return (
        np.where(unlimited | (low <= -_FULL_TURN), -np.inf, np.radians(low)),
        np.where(unlimited | (high >= _FULL_TURN), np.inf, np.radians(high)),
    )


def _coefficients(costs: Table, base: float) -> np.ndarray:
    costs.refuse(~np.isin(costs["model"], [_PIECEWISE, _POLYNOMIAL]), "the cost model must be 1 or 2.")
    is_polynomial, given = costs["model"] == _POLYNOMIAL, costs.further()
    fits = np.isin(costs["n"], np.arange(given.shape[1] + 1)) & (is_polynomial | (2 * costs["n"] <= given.shape[1]))
    costs.refuse(~fits, "n does not fit the number of coefficients.")
    counts = costs["n"] * is_polynomial
    costs.refuse(np.isinf(given).any(1), "a coefficient is infinite.")
    coefficients = np.zeros((max(int(counts.max(initial=0)), 1), len(costs)))
    for power in range(len(coefficients)):
        has = np.flatnonzero(counts > power)
        coefficients[power, has] = given[has, counts[has].astype(int) - 1 - power] * base**power
    return coefficients


def _segments(costs: Table, base: float) -> Segments | None:
    parts = []
    for place, output in enumerate(np.flatnonzero(costs["model"] == _PIECEWISE)):
        is_own = np.arange(len(costs)) == output
        power, cost = costs.further()[output, : 2 * int(costs["n"][output])].reshape(-1, 2).T
        is_ordered = len(power) > 1 and (np.diff(power) > 0).all()
        costs.refuse(is_own & (not is_ordered), "a piecewise linear cost needs two or more points, by rising power.")
        slope = np.diff(cost) / np.diff(power)
        intercept = cost[:-1] - slope * power[:-1]
        excess = (np.outer(power, slope) + intercept).max(1) - cost
        costs.refuse(is_own & (excess.max() > _ROUNDED_COSTS * abs(cost).max()), "this cost is not convex.")
        parts.append([np.full(len(slope), output), np.full(len(slope), place), slope * base, intercept])
    return Segments(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _reactive_shares(generators: Table) -> np.ndarray | None:
    """As in MATPOWER, a generator that can only consume is a load. Its one reactive limit sets its power factor."""
    low, high = generators["Qmin"], generators["Qmax"]
    is_load = (generators["Pmin"] < 0) & (generators["Pmax"] == 0) & ((low == 0) != (high == 0))
    limit = np.where(low == 0, high, low)
    is_load &= np.isfinite(limit) & np.isfinite(generators["Pmin"])
    return limit / np.where(is_load, generators["Pmin"], np.nan) if is_load.any() else None
