_target_: torchcon.problems.training.Sparsity
limit: 150
width: 32
