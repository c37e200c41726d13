# @package _global_
# Every method on every library problem. A problem outside a method's class gives an ERROR row.
method:
  tol: 1.0e-6
  time_limit: 10

hydra:
  sweeper:
    params:
      problem: glob([hs*,martensson_*,kanzow_steck,powell,rosen_suzuki,truss])
      method: glob(*)
