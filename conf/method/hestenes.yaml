_target_: torchcon.Hestenes
tol: null
max_iterations: 100
time_limit: null
codegen: auto
inner: auto
max_inner_iterations: 200
c: null
