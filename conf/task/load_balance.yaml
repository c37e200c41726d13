_target_: torchcon.problems.training.LoadBalance
limit: 0.2
