# @package _global_
# Optuna looks for the penalty settings that need the fewest gradients. Needs the optuna extra.
defaults:
  - override /problem: hs100
  - override /method: safeguarded_alm
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      method.rho0: tag(log,interval(0.01,1000))
      method.gamma: interval(2,50)
