_target_: torchcon.problems.get
name: martensson_quadratic
