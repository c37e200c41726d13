_target_: torchcon.NewtonKKT
tol: null
max_iterations: 300
time_limit: null
codegen: auto
rewrite_kinks: false
safeguard: true
as_printed: false
