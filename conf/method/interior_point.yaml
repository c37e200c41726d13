_target_: torchcon.InteriorPoint
tol: null
max_iterations: 1000
time_limit: null
hessian: auto
scaling: true
mu0: 0.1
barrier: adaptive
