_target_: extragradient.Extragradient
tol: 1e-6
max_iterations: 5000
rate: 0.05
