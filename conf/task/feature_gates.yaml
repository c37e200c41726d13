_target_: torchcon.problems.training.FeatureGates
limit: 0.3
width: 32
