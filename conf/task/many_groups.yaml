_target_: torchcon.problems.training.ManyGroups
limit: 0.25
groups: 100
