_target_: torchcon.problems.training.PolicyGradient
limit: 0.4
