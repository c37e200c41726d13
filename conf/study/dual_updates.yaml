# @package _global_
# The four updates of the multipliers, each with its defaults. With task.limit=-0.01 no network is feasible.
hydra:
  sweeper:
    params:
      criterion.method: safeguarded_alm,standard_alm,pi,ascent
