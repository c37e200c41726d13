_target_: torchcon.ConvexSimplex
tol: null
max_iterations: 3000
time_limit: null
codegen: auto
rewrite_kinks: false
unroll: false
as_printed: false
