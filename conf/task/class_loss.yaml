_target_: torchcon.problems.training.ClassLoss
limit: 0.1
width: 32
digit: 8
