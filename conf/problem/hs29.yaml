_target_: torchcon.problems.get
name: hs29
