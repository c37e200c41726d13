# A batch of problems; the keys are the arguments of the function.
_target_: torchcon.problems.families.varied_hs71
size: 256
seed: ${seed}
