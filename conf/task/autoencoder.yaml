_target_: torchcon.problems.training.Autoencoder
limit: 2.0
width: 64
