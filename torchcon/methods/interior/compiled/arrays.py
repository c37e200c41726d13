"""The arrays on which the kernels work. Those of one row are views of one vector, so that a row is copied at once."""

from typing import NamedTuple

from torchcon.derivatives.graph.compilation import Addresses, FloatRows, Floats, IntegerRows, by_reference
from torchcon.derivatives.graph.interpreter import Instructions
from torchcon.linalg.compiled_ldl import Krylov, Numeric, Symbolic

MU, ADAPTIVE, REGULARISATION, LAST_REGULARISATION, STEP_SIZE, MOVE, SHORT_STEPS, STALLS, STALL_REASON = range(9)
"""The entries of ``Iterate.scalars``."""
GAP_COUNT, LEAST_MU, SMALL_THETA, CEILING, LARGEST_X, MOST_STEPS = range(6)
"""The entries of ``Data.scalars``."""
OBJECTIVE, VIOLATION, ERROR, UNIT, FEASIBILITY, STATIONARITY, COMPLEMENTARITY, DELTA, WEIGHT = range(9)
"""The entries of ``Judged.scalars``. Those of the best point end with ``UNIT``."""
STEPS, VALUES, ENDING, HAS_BEST, WAS_FEASIBLE = range(5)
"""The columns of ``Batch.tallies``."""
UNFINISHED, FOR_THE_DRIVER, FOR_THE_TORCH_STEP = range(3)
"""Why the kernel has left a row."""
RECORDED = """row iteration objective feasibility stationarity complementarity multiplier_norm mu step_size
hessian_shift equality_norm inequality_norm""".split()
"""The first columns of ``Batch.records``. x and the multipliers follow, if the history lists them."""


@by_reference
class Settings(NamedTuple):
    tol: float
    eps: float
    """The precision of the user's dtype, to which the iterates are rounded in the end."""
    degenerate_limit: float
    worst_residual: float
    """A linear system that is solved no better is left to the torch step."""
    steps_at_once: int
    listed_variables: int
    listed_multipliers: int


@by_reference
class Routine(NamedTuple):
    """A program with registers of its own. They begin with x and the row's parameter terms."""

    code: Instructions
    outputs: Addresses
    registers: Floats


@by_reference
class Shape(NamedTuple):
    """What all rows share. The gaps are those of the bounds, in the ``columns``, and then the slacks."""

    m_eq: int
    columns: Addresses
    signs: Floats
    jacobian_rows: Addresses
    jacobian_columns: Addresses


@by_reference
class Data(NamedTuple):
    """What is constant in a row. Scales and units have the objective's first."""

    whole: Floats
    terms: Floats
    lower: Floats
    upper: Floats
    real: Floats
    damping: Floats
    scales: Floats
    units: Floats
    constraint_sizes: Floats
    scalars: Floats


@by_reference
class Iterate(NamedTuple):
    whole: Floats
    x: Floats
    multipliers: Floats
    gaps: Floats
    duals: Floats
    errors: Floats
    thetas: Floats
    phis: Floats
    scalars: Floats


@by_reference
class Point(NamedTuple):
    """In the scaled problem."""

    values: Floats
    gradient: Floats
    jacobian: Floats
    lagrangian_gradient: Floats
    residual: Floats


@by_reference
class Judged(NamedTuple):
    """A point of the user's problem."""

    whole: Floats
    x: Floats
    multipliers: Floats
    violations: Floats
    scalars: Floats


@by_reference
class Direction(NamedTuple):
    x: Floats
    multipliers: Floats
    gaps: Floats
    duals: Floats


@by_reference
class Trial(NamedTuple):
    x: Floats
    values: Floats
    gaps: Floats
    residual: Floats


@by_reference
class System(NamedTuple):
    """The Newton system, in the ordering of its factors."""

    symbolic: Symbolic
    numeric: Numeric
    krylov: Krylov
    places: Addresses
    hessian_places: Addresses
    jacobian_places: Addresses
    signs: Floats
    entries: Floats
    """The strict upper triangle, and then the diagonal, before regularisation and equilibration."""
    scale: Floats
    right: Floats
    solution: Floats


@by_reference
class Work(NamedTuple):
    values: Routine
    first_derivatives: Routine
    second_derivatives: Routine
    data: Data
    iterate: Iterate
    point: Point
    judged: Judged
    best: Judged
    direction: Direction
    corrected: Direction
    trial: Trial
    target: Floats
    accumulated: Floats
    """The residual that a second-order correction cancels."""
    scratch: Floats
    """One entry for each variable."""


@by_reference
class Batch(NamedTuple):
    data: FloatRows
    iterates: FloatRows
    bests: FloatRows
    tallies: IntegerRows
    least_weights: Floats
    records: FloatRows
