_target_: torchcon.NewtonKKT
tol: null
max_iterations: 300
time_limit: null
codegen: auto
safeguard: true
as_printed: false
