_target_: torchcon.Auto
tol: null
max_iterations: 3000
time_limit: null
codegen: auto
review: true
structure: auto
restarts: 40
