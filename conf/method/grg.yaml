_target_: torchcon.GRG
tol: null
max_iterations: 3000
time_limit: null
direction: quasi_newton
