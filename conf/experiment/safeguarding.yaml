# @package _global_
# Where the standard and the safeguarded method part, as printed, on problems whose multipliers misbehave.
# With an infinite bound the safeguarded method is the standard one.
defaults:
  - override /method: safeguarded_alm
  - override options@method: safeguarding_${problem}

method:
  as_printed: true
  rho0: 1.0
  gamma: 2.0
  tau: 0.1
  tol: 1.0e-4
  max_iterations: 60

hydra:
  sweeper:
    params:
      problem: kanzow_steck,single_point,cusp,complementarity,duplicate
      method.multiplier_bound: 0.8,10,inf
