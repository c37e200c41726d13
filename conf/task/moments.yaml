_target_: torchcon.problems.training.Moments
width: 32
