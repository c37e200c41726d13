_target_: torchcon.problems.get
name: powell
