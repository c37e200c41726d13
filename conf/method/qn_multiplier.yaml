_target_: torchcon.QNMultiplier
tol: null
max_iterations: 200
time_limit: null
inner: bfgs_exact
max_inner_iterations: 200
c: null
inner_tol: null
