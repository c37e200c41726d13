"""The constants of the interior-point method.

"WB" cites Wächter and Biegler (2006), and "NWW" Nocedal, Wächter and Waltz (2009). The others were chosen on the
problems of the benchmarks. Those of the filter, the inertia correction and Mehrotra's rule stand in their own modules.
"""

LARGE_ORDER = 200
"""A problem with more variables and constraints has a start and a regularisation of its own."""

# The start
SLACK_PUSH = 1e-2
"""The least first slack, relative to its constraint's value: kappa_1 of WB."""
MU_TO_MARGIN = 0.1
"""After a restoration, the slacks and the distances to the bounds are at least this share of mu."""
NEAR_BOUND = 0.1
"""A warm start gives a multiplier to the bounds that are nearer than this."""

# The barrier parameter
LEAST_MU_SHARE = 1e-3
"""mu never falls below this share of the tolerance, unless all the products together would then exceed it."""
GREATEST_MU = 1e3
SUBPROBLEM_ERROR = 10
"""A barrier problem counts as solved at an error of this many times mu: kappa_epsilon of WB."""
MU_DIVISOR, MU_POWER = 5, 1.5
"""The monotone rule (7) of WB: 1 / kappa_mu and theta_mu."""
MULTIPLIER_UNIT = 100
"""Multipliers above this mean size scale the errors down: s_max of WB."""
REFERENCES, ERROR_DECREASE = 4, 0.9999
"""The adaptive mode lasts while the error is below this share of the greatest of so many earlier ones (NWW)."""
MONOTONE_START = 0.8
"""The monotone mode starts from this share of the mean complementarity (NWW)."""
INFEASIBILITY_FLOOR = 0.01
"""mu stays above this share of the squared infeasibility, lest the iterates jam against the boundary."""
DAMPING = 1e-5
"""The pull of a one-sided bound on its variable: kappa_d of WB."""

# The step
DUAL_REGULARISATION_POWER = 0.25
"""Dependent constraints are regularised in proportion to this power of mu: kappa_c of WB."""
DEPENDENT_STEPS = 3
"""After so many in a row, the dependence counts as structural, and is regularised at once (Section 3.1 of WB)."""
LEAST_FRACTION_TO_BOUNDARY = 0.99
"""tau_min of WB."""
LARGE_STEP_ACCURACY = 1e-9
"""The relative residual to which the compiled loop refines a large problem's Newton step."""
LONGEST_STEP = 1e3
"""The limit on a step, relative to the size of x."""
CENTRAL_BAND = 1e10
"""Each dual stays within this factor of mu / gap: kappa_Sigma of WB."""
MOST_CORRECTIONS, CORRECTION_GAIN = 2, 0.99
"""Second-order corrections go on while each leaves at most this share of the violation: p_max and kappa_soc of WB."""
MOST_TRIALS = 60
QUICK_SHORTENING_BELOW = 0.1
"""Step lengths are halved down to this, and quartered from there on."""
SHORT_STEP, FILTER_RESET = 0.5, 5
"""The filter is cleared in the last of every so many iterations in a row with a step shorter than this."""

# Restoration
PATIENCE = 15
"""So many iterations in a row without progress call for restoration."""
CLEARLY_INFEASIBLE, LEVEL_CHANGE = 1e-3, 1e-4
"""A violation above the former is level if a step changes it by less than the latter share."""
EXPLODED_MULTIPLIER, BLOCKED_STEP = 1e10, 0.1
"""Multipliers above the former, with a step below the latter, show that the linearised constraints cannot be met."""
LEAST_RESTART_MU = 1e-4

# Nearly dependent equalities
STRAINED_MULTIPLIER, STRAINED_REGULARISATION, STRAINED_VIOLATION = 1e3, 1, 0.1
"""A step is strained if an equality's multiplier, and the Hessian's regularisation, exceed the objective's gradient by
the first two factors, while the violation is below the third number."""
STABILISATION_SHARE, GREATEST_STABILISATION = 1e-3, 1e-2
"""After a strained step, the equalities are regularised by this share of the KKT error, up to a limit."""

# The augmented Lagrangian
FIRST_COMPLIANCE, LEAST_COMPLIANCE = 1e-5, 1e-30
"""The inverse of the penalty: at first, relative to the objective's gradient, and at the least."""
PENALTY_GROWTH, RELAXATION_GAIN = 10, 0.25
"""Each subproblem has so many times the last one's penalty. mu falls if the violation has fallen to this share."""
LONGEST_SUBPROBLEM = 20
"""One whose violation has not fallen so far ends after so many steps."""

# A strict minimum
FULL_STEP = 0.9
"""A step of more than this length counts as a full Newton step."""
ZERO_GAP = 3
"""The smaller of a gap and its dual counts as zero below this many times the tolerance."""
