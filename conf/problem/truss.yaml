_target_: torchcon.problems.get
name: truss
