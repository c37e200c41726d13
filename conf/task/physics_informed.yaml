_target_: torchcon.problems.training.PhysicsInformed
width: 32
data_weight: 1.0  # with 0, only the boundary values select the solution
