_target_: torchcon.problems.training.RareClass
limit: 0.3
width: 24
