_target_: torchcon.problems.training.Forgetting
limit: 0.05
width: 32
