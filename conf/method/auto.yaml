_target_: torchcon.Auto
tol: null
max_iterations: 3000
time_limit: null
review: true
