_target_: torchcon.problems.get
name: kanzow_steck
