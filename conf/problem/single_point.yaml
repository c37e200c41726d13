_target_: torchcon.problems.degenerate.get
name: single_point
