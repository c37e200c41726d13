_target_: torchcon.Homotopy
tol: null
max_iterations: 300
time_limit: null
safeguard: true
embedding: linear
alpha: 0.5
follow_path: false
