_target_: torchcon.NullSpace
tol: null
max_iterations: 1000
time_limit: null
codegen: auto
rewrite_kinks: false
basis: orthonormal
as_printed: false
