_target_: torchcon.problems.training.PowerControl
limit: 1.0
width: 32
