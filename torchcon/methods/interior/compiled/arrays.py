"""The arrays on which the kernels work. Those of one row are views of one vector, so that a row is copied at once."""

from typing import NamedTuple

from torchcon.kernels.compilation import Addresses, FloatRows, Floats, Integers, by_reference
from torchcon.kernels.lanes import (
    NumberRows,
    Numbers,
)
from torchcon.linalg.compiled_ldl import Krylov, Numeric, Symbolic
from torchcon.trace.graph.interpreter import Instructions

MU, ADAPTIVE, REGULARISATION, LAST_REGULARISATION, STEP_SIZE, MOVE, SHORT_STEPS = range(7)
STALLS, STALL_REASON, SMALL_THETA, CEILING, STABILISED, PRECISE = range(7, 13)
COMPLIANCE, AIM, AGE, DAMPING, SLOW_ABOVE, RESTORATIONS, INNER_ITERATIONS = range(13, 20)
"""The entries of ``Iterate.scalars``."""
GAP_COUNT, LEAST_MU = range(2)
"""The entries of ``Data.scalars``."""
OBJECTIVE, VIOLATION, ERROR, UNIT, FEASIBILITY, STATIONARITY, COMPLEMENTARITY, IMBALANCE, DELTA, WEIGHT = range(10)
"""The entries of ``Judged.scalars``. Those of the best point end with ``UNIT``."""
STEPS, INNER_STEPS, VALUES, GRADIENTS, HESSIANS, ENDING = range(6)
WAS_FEASIBLE, LEAST_WEIGHT, MOST_STEPS, LARGEST_X, AT_START = range(6, 11)
"""The columns of ``Batch.counters``. The last is the objective at the given start, if that is feasible."""


@by_reference
class Settings(NamedTuple):
    tol: float
    eps: float
    """The precision of the user's dtype, to which the iterates are rounded in the end."""
    faint: float
    still: float
    """Two powers of it, as in ``with_cancellation`` and ``has_not_moved``."""
    at_rest: float
    """The relative move below which a row whose error is level has come to rest."""
    least_unit: float
    least_rate: float
    degenerate_limit: float
    worst_residual: float
    """A linear system that is solved no better is left to the torch step."""
    mu0: float
    least_mu: float
    """In a row whose objective has the unit 1."""
    is_adaptive: bool
    is_augmented: bool
    is_gauss_newton: bool
    has_hessian: bool
    scales: bool
    is_sparse: bool
    is_large: bool
    is_warm: bool
    claims: bool
    """Whether a row may end as a solution, or else only pause there."""
    polishes: bool
    polishing_steps: int
    steps_at_once: int
    listed_variables: int
    listed_multipliers: int


@by_reference
class Functions(NamedTuple):
    """Four stages of code, each of which goes on from the last. The registers begin with x, the terms and weights."""

    values: Instructions
    first_derivatives: Instructions
    residual_derivatives: Instructions
    second_derivatives: Instructions
    outputs: Addresses
    """The registers of the values, the gradient and the Jacobian."""
    hessian: Addresses
    hessian_rows: Addresses
    hessian_columns: Addresses
    registers: Numbers
    variable_scales: Numbers
    """Those of ``Data``. The registers hold the user's own variables."""


@by_reference
class Shape(NamedTuple):
    """What all rows share. The gaps are those of the bounds, in the ``columns``, and then the slacks."""

    m_eq: int
    columns: Addresses
    signs: Floats
    jacobian_rows: Addresses
    jacobian_columns: Addresses
    random: Floats
    """``seeded_random_vector``."""


@by_reference
class Data(NamedTuple):
    """What is constant in a row. Scales and units have the objective's first."""

    whole: Numbers
    terms: Numbers
    lower: Numbers
    upper: Numbers
    variable_scales: Numbers
    real: Numbers
    damping: Numbers
    scales: Numbers
    units: Numbers
    constraint_sizes: Numbers
    scalars: Numbers


@by_reference
class Iterate(NamedTuple):
    whole: Numbers
    x: Numbers
    multipliers: Numbers
    gaps: Numbers
    duals: Numbers
    anchor: Numbers
    relaxation: Numbers
    errors: Numbers
    thetas: Numbers
    phis: Numbers
    scalars: Numbers


@by_reference
class Point(NamedTuple):
    """In the scaled problem."""

    values: Numbers
    gradient: Numbers
    jacobian: Numbers
    lagrangian_gradient: Numbers
    residual: Numbers


@by_reference
class Squares(NamedTuple):
    """``Residuals``, with the Jacobian stored by rows."""

    outputs: Addresses
    """The registers of the values, the weights and the Jacobian."""
    starts: Integers
    columns: Addresses
    places: Addresses
    """Those of the pairs of ``Gram`` among the entries of the Newton system."""
    values: Numbers
    weights: Numbers
    jacobian: Numbers


@by_reference
class Judged(NamedTuple):
    """A point of the user's functions, in the sized variables."""

    whole: Numbers
    x: Numbers
    multipliers: Numbers
    violations: Numbers
    scalars: Numbers


@by_reference
class Direction(NamedTuple):
    whole: Numbers
    x: Numbers
    multipliers: Numbers
    gaps: Numbers
    duals: Numbers
    relaxation: Numbers


@by_reference
class Trial(NamedTuple):
    x: Numbers
    values: Numbers
    gaps: Numbers
    relaxation: Numbers
    residual: Numbers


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
    entries: Numbers
    """The strict upper triangle, which is ``numeric.upper``, and then the diagonal before regularisation."""


@by_reference
class Work(NamedTuple):
    functions: Functions
    data: Data
    iterate: Iterate
    point: Point
    squares: Squares
    judged: Judged
    best: Judged
    direction: Direction
    corrected: Direction
    trial: Trial
    target: Numbers
    accumulated: Numbers
    """The residual that a second-order correction cancels."""
    scratch: Numbers
    """One entry for each variable."""
    spare_scales: Numbers
    counters: Numbers
    first_x: Numbers
    kept_iterate: Numbers
    kept_counters: Numbers
    """These two are those of each lane's last whole step."""
    trail: NumberRows
    """The lines of the history that one call writes for a row."""


@by_reference
class Batch(NamedTuple):
    """A row that has not started has only the data up to the variables' scales, and the iterate's x and multipliers."""

    data: FloatRows
    iterates: FloatRows
    points: FloatRows
    """``Work.best``, and then the first x, the units, and the sizes of the constraints."""
    counters: FloatRows
    records: FloatRows
