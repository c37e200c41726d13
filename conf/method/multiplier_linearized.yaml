_target_: torchcon.MultiplierLinearized
tol: null
max_iterations: 100
time_limit: null
inner: auto
max_inner_iterations: 200
c: null
multiplier_function: least_squares
