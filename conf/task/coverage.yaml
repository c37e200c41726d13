_target_: torchcon.problems.training.Coverage
limit: 0.1
width: 32
