# A batch of problems; the keys are the arguments of the function.
_target_: torchcon.problems.families.robot_arm
size: 256
seed: ${seed}
