_target_: torchcon.QuadraticPenalty
tol: null
max_iterations: 100
time_limit: null
inner: auto
max_inner_iterations: 200
weight: 10.0
growth: 10.0
