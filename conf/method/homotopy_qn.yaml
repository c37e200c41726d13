_target_: torchcon.HomotopyQN
tol: null
max_iterations: 1000
time_limit: null
safeguard: true
alpha: 0.5
