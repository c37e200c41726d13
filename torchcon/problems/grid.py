"""A power grid in per-unit quantities, from a MATPOWER case. What the model lacks is refused by name."""

from dataclasses import dataclass

import numpy as np

from torchcon.problems.matpower import Case, Table, fault

_REFERENCE, _ISOLATED = 3, 4
"""Bus types."""
_POLYNOMIAL = 2
"""The cost model that is supported; model 1 is piecewise linear."""
_FULL_TURN = 360
_LACKING = {
    "dcline": "DC lines",
    "busdc": "DC grids",
    "dcbus": "DC grids",
    "storage": "storage",
    "switch": "switches",
    "A": "user-defined constraints",
    "N": "user-defined costs",
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "ne_branch": "candidate branches",
}
"""Fields that would change the problem. Any other extra field, such as the buses' names, is ignored."""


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
    """``[power, generator]``: the coefficients of each generator's cost, from the constant upwards."""

    ends: np.ndarray
    """``[2, branch]``: the buses from which and to which each branch runs."""
    own_admittance: np.ndarray
    mutual_admittance: np.ndarray
    """Both ``[2, branch]``. The current into an end is own * its voltage + mutual * the other end's voltage."""
    rating: np.ndarray
    least_angle: np.ndarray
    greatest_angle: np.ndarray
    """These three are infinite where there is no limit."""


def make_grid(case: Case) -> Grid:
    for name, line in case.others.items():
        if (feature := _LACKING.get(name.split(".")[0])) is not None:
            raise fault(case.path, line, f"the model has no {feature} (mpc.{name}).")
    base, (buses, generators, branches) = case.base_power, (case.tables[name] for name in ("bus", "gen", "branch"))
    costs = _cost_table(case)
    _check_bus_numbers(buses, generators, branches)
    buses = buses.rows(buses["type"] != _ISOLATED)
    running = (generators["status"] > 0) & np.isin(generators["bus"], buses["bus_i"])
    generators, costs = generators.rows(running), costs.rows(running)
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
    )


def _cost_table(case: Case) -> Table:
    costs, count = case.tables["gencost"], len(case.tables["gen"])
    if len(costs) == 2 * count:
        costs.refuse(np.arange(len(costs)) >= count, "the model has no costs of reactive power.")
    if len(costs) != count:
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
    for table, columns in ((buses, "Pd Qd Gs Bs"), (branches, "r x b ratio angle")):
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
    costs.refuse(costs["model"] == 1, "the model has no piecewise linear costs (cost model 1).")
    costs.refuse(costs["model"] != _POLYNOMIAL, "the cost model must be 1 or 2.")
    counts, given = costs["n"], costs.further()
    costs.refuse(~np.isin(counts, np.arange(given.shape[1] + 1)), "n does not fit the number of coefficients.")
    costs.refuse(np.isinf(given).any(1), "a coefficient is infinite.")
    coefficients = np.zeros((max(int(counts.max(initial=0)), 1), len(costs)))
    for power in range(len(coefficients)):
        has = np.flatnonzero(counts > power)
        coefficients[power, has] = given[has, counts[has].astype(int) - 1 - power] * base**power
    return coefficients
