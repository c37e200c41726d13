_target_: torchcon.HomotopyQN
tol: null
max_iterations: 1000
time_limit: null
codegen: auto
safeguard: true
alpha: 0.5
as_printed: false
