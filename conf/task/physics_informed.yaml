_target_: torchcon.problems.training.PhysicsInformed
width: 32
