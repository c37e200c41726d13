_target_: torchcon.GRG
tol: null
max_iterations: 3000
time_limit: null
codegen: auto
rewrite_kinks: false
direction: quasi_newton
as_printed: false
