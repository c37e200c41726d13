_target_: torchcon.MultiplierNewton
tol: null
max_iterations: 100
time_limit: null
inner: auto
max_inner_iterations: 200
c: null
safeguard: true
