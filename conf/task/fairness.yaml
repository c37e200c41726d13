_target_: torchcon.problems.training.Fairness
limit: 0.02
width: 60
