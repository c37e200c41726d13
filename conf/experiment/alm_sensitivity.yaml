# @package _global_
# How both augmented Lagrangian methods depend on rho0, gamma and tau.
defaults:
  - override /method: safeguarded_alm

hydra:
  sweeper:
    params:
      problem: rosen_suzuki,powell,hs71,hs100
      method: standard_alm,safeguarded_alm
      method.rho0: 0.1,10,1000
      method.gamma: 2,10
      method.tau: 0.1,0.5
