# A batch of problems; the keys are the arguments of the function.
_target_: torchcon.problems.families.pendulum
size: 256
seed: ${seed}
steps: 30
horizon: 3.0
