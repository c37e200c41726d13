_target_: torchcon.ConvexSimplex
tol: null
max_iterations: 3000
time_limit: null
codegen: auto
as_printed: false
