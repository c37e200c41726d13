_target_: torchcon.RQP
tol: null
max_iterations: 1000
time_limit: null
codegen: auto
hessian: bfgs
scaling: true
line_search: true
