_target_: torchcon.ReducedGradient
tol: null
max_iterations: 3000
time_limit: null
codegen: auto
rewrite_kinks: false
direction: convergent
as_printed: false
