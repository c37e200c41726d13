"""The report that ``diagnose`` returns and prints."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What ``diagnose`` finds at a point. Constraints and bounds are listed by the user's names.

    Attributes:
        is_kkt: whether the KKT conditions hold, with the multipliers that fit best on the active set.
        feasibility: the largest violation.
        stationarity: the largest entry of the Lagrangian's gradient.
        complementarity: the largest product of a multiplier and its inequality.
        eq_multipliers: the best-fit multipliers, structured as in a ``Result``.
        ineq_multipliers: the same for the inequalities.
        lower_multipliers: the same for the lower bounds.
        upper_multipliers: the same for the upper bounds.
        active: the equalities, and the inequalities and bounds that hold with equality.
        violated: those that do not hold.
        licq: whether the active gradients are linearly independent.
        mfcq: whether the Mangasarian-Fromovitz constraint qualification holds.
        emfcq: whether its extended form holds, which includes the violated constraints.
        cpld: whether constant positive linear dependence holds. It speaks of a neighbourhood, so True means only
            that no sample contradicted it; None means that there were too many subsets to try.
        dependent: the groups of active constraints whose gradients are dependent.
        strict_complementarity: whether every active inequality has a positive multiplier.
        weakly_active: those that have none.
        second_order: ``"strict minimum"``, ``"no minimum"``, ``"inconclusive"``, or ``"no KKT point"``.
        least_curvature: the Lagrangian's least curvature on the critical cone, or None if it is not known.
        kinks: if x lies on a kink, the operations that can have one. All the rest then holds for subgradients.
        semidefinite_multipliers: those of the matrix inequalities, or None.
    """

    is_kkt: bool
    feasibility: float
    stationarity: float
    complementarity: float
    eq_multipliers: Any
    ineq_multipliers: Any
    lower_multipliers: Any
    upper_multipliers: Any
    active: list[str]
    violated: list[str]
    licq: bool
    mfcq: bool
    emfcq: bool
    cpld: bool | None
    dependent: list[list[str]]
    strict_complementarity: bool
    weakly_active: list[str]
    second_order: str
    least_curvature: float | None
    kinks: str = ""
    semidefinite_multipliers: Any = None

    def __repr__(self) -> str:
        words = {True: "holds", False: "fails", None: "not decided"}
        curvature = "" if self.least_curvature is None else f" (least curvature {self.least_curvature:.3g})"
        lines = {
            **{name: f"{getattr(self, name):.2e}" for name in ("feasibility", "stationarity", "complementarity")},
            "active": _listed(self.active),
            "violated": _listed(self.violated),
            **{name.upper(): words[getattr(self, name)] for name in ("licq", "mfcq", "emfcq")},
            "CPLD": f"{words[self.cpld]} (sampled nearby)",
            "dependent": _listed(["{" + _listed(group) + "}" for group in self.dependent]),
            "strict complementarity": words[self.strict_complementarity]
            + f" at {_listed(self.weakly_active)}" * bool(self.weakly_active),
            "second order": self.second_order + curvature,
        }
        lines |= {"kinks": f"subgradients stand for the derivatives of {self.kinks}"} if self.kinks else {}
        head = "Diagnosis: a KKT point" if self.is_kkt else "Diagnosis: not a KKT point"
        return "\n".join([head, *(f"  {name:<23} {text}" for name, text in lines.items())])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:20] + [f"and {len(names) - 20} more"] * (len(names) > 20)) or "none"
