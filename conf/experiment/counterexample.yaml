# @package _global_
# Both augmented Lagrangian methods on the Kanzow-Steck example, under three selection rules.
defaults:
  - override /problem: kanzow_steck
  - override /method: safeguarded_alm

selection: alternating
if_taken: [multiplier_bound]

method:
  rho0: 1.0
  gamma: 2.0
  tau: 0.1
  multiplier_bound: 1.0e+4
  # The multiplier loses digits as rho grows, so the study stops early.
  tol: 1.0e-4
  max_iterations: 40

hydra:
  sweeper:
    params:
      selection: alternating,nearest,global
      method: standard_alm,safeguarded_alm
