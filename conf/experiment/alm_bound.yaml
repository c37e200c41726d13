# @package _global_
# How the safeguarded method depends on its bound. Below the true multipliers it is only a penalty method.
defaults:
  - override /method: safeguarded_alm

hydra:
  sweeper:
    params:
      problem: rosen_suzuki,powell,hs71,hs15
      method.multiplier_bound: 0.1,1,100,1e4,1e12
