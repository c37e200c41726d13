defaults:
  - _self_
  - task: fairness
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

criterion:
  _target_: torchcon.ConstrainedLoss
  method: safeguarded_alm  # or standard_alm, pi, ascent
  rate: null
  penalty: null
  bound: 100000.0

steps: 2000
learning_rate: 0.005  # Adam's first one; it falls to zero along a cosine
seed: 0
log_every: 10         # steps between two evaluations on all the samples

hydra:
  job:
    name: torchcon
    chdir: false
  run:
    dir: outputs/train-${hydra.runtime.choices.task}-${now:%Y%m%d-%H%M%S-%f}
  sweep:
    dir: outputs/train-${now:%Y%m%d-%H%M%S-%f}
    subdir: ${job_name:${hydra.overrides.task},["study"]}
  help:
    app_name: python -m torchcon.train
    header: Trains a network under constraints. Give key=value overrides, and -m to sweep over comma-separated values.
