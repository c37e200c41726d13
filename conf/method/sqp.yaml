_target_: torchcon.SQP
tol: null
max_iterations: 1000
time_limit: null
codegen: auto
hessian: auto
scaling: true
line_search: true
