_target_: torchcon.problems.get
name: rosen_suzuki
