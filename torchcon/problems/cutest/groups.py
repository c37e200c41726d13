"""A CUTEst problem's group partially separable form, read from its S2MPJ class.

A group is a function of a linear form plus a weighted sum of elements, each of a few variables. The objective is a sum
of groups and a quadratic form, and each constraint is one group.
"""

import inspect
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from torchcon.core.options import require_count

INFINITE = 1e20
_LEAST_SCALE = 1e-15
"""S2MPJ ignores a group's scale below this."""


def s2mpj() -> Any:
    try:
        from optiprofiler.problem_libs.s2mpj import s2mpj_tools
    except ImportError:
        raise ImportError('CUTEst problems need optiprofiler. In a clone, run: pip install ".[cutest]"') from None
    return s2mpj_tools


def native_problem(name: str, size: int | None = None) -> Any:
    """S2MPJ's own object. The ``size`` is its first argument."""
    require_count("size", 1 if size is None else size, 1)
    try:
        kind = getattr(s2mpj()._import_native_problem(name), name)
    except ModuleNotFoundError:
        raise ValueError(f"CUTEst has no problem {name!r}. Names are in capitals, such as HS71.") from None
    if size is not None and "args[0]" not in inspect.getsource(kind.__init__):
        raise ValueError(f"{name} has a fixed size, so it takes no size={size}.")
    native = kind() if size is None else kind(size)
    native.getglobs()
    return native


class Groups:
    """With e the elements' values, the objective, the equalities and the inequalities are

    ``outputs @ (outer(linear @ x + weights @ e - constants) / scales) - offsets``, and the first has ``x'Qx / 2`` more.
    """

    def __init__(self, native: Any) -> None:
        self.native, self.n = native, native.n
        objective, constraints = (np.asarray(getattr(native, key, []), int) for key in ("objgrps", "congrps"))
        groups = range(int(np.concatenate([objective, constraints, [-1]]).max()) + 1)

        self.linear = csr_array(getattr(native, "A", (len(groups), self.n)), dtype=float)
        self.linear.resize(len(groups), self.n)
        self.constants = np.array([np.ravel(self.entry("gconst", group, 0.0))[0] for group in groups], float)
        scales = np.array([np.ravel(self.entry("gscale", group, 1.0))[0] for group in groups], float)
        self.scales = np.where(np.abs(scales) > _LEAST_SCALE, scales, 1.0)
        kinds = {group: self.entry("grftype", group, "TRIVIAL") for group in groups}
        self.outer: dict[int, str] = {group: str(kind) for group, kind in kinds.items() if kind != "TRIVIAL"}
        self.quadratic = csr_array(native.H, dtype=float) if hasattr(native, "H") else None

        members = []
        for group in groups:
            own = self.entry("grelt", group, [])
            weights = self.entry("grelw", group, np.ones(len(own)))
            members += [(group, index, np.ravel(weight)[0]) for index, weight in zip(own, weights, strict=False)]
        rows, indices, weights = np.array(members, float).reshape(-1, 3).T
        self.elements, columns = np.unique(indices.astype(int), return_inverse=True)
        self.weights = coo_array((weights, (rows.astype(int), columns)), (len(groups), len(self.elements))).tocsr()

        low, high = (np.ravel(getattr(native, key, [])).astype(float) for key in ("clower", "cupper"))
        equal = low == high
        parts = [(equal, 1, high), (~equal & (high < INFINITE), 1, high), (~equal & (low > -INFINITE), -1, low)]
        sides = np.concatenate([constraints[mask] for mask, _, _ in parts])
        signs = np.concatenate([np.full(mask.sum(), sign) for mask, sign, _ in parts])
        names = dict(zip(constraints, getattr(native, "cnames", []), strict=False))
        self.labels = [str(names.get(group, f"group {group}")) for group in sides]
        self.m_eq, self.m = int(equal.sum()), len(sides)
        self.offsets = np.concatenate([[0.0], *(sign * limits[mask] for mask, sign, limits in parts)])
        places = np.append(np.zeros_like(objective), 1 + np.arange(self.m)), np.append(objective, sides)
        self.outputs = coo_array((np.append(np.ones(len(objective)), signs), places), (1 + self.m, len(groups))).tocsr()

    def entry(self, table: str, index: int, default: Any) -> Any:
        values = getattr(self.native, table, ())
        return default if index >= len(values) or values[index] is None else values[index]

    def variables_of(self, element: int) -> np.ndarray:
        return np.array(self.native.elvar[element], int)
