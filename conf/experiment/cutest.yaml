# @package _global_
# The 234 small constrained problems of the benchmark; needs the cutest extra.
defaults:
  - override /problem: cutest

problem:
  among:
    set: benchmark

method:
  time_limit: 60

hydra:
  sweeper:
    params:
      problem.name: glob(*)
