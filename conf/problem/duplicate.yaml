_target_: torchcon.problems.degenerate.get
name: duplicate
