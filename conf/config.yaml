defaults:
  - _self_
  - problem: rosen_suzuki
  - method: auto
  - optional experiment/options@method: null  # an experiment's options for one method only
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

dtype: float64   # or float32
device: cpu
seed: 0
x0: null         # a start other than the problem's own, such as [1,2]
batch: null      # solve from this many random starts at once
spread: 0.1      # their standard deviation around x0, relative to max(1, |x0|)
selection: null  # for the two ALMs: alternating, nearest or global
if_taken: []     # options that a method without them does not get, in place of an error
warm_start: null # the folder of an earlier run, whose x and multipliers are reused
threads: null    # torch's threads; null means its default, or 1 in a sweep, so that all launchers agree
score: gradients # what a converged job returns to a sweeper: gradients, iterations, time or objective

hydra:
  job:
    name: torchcon
    chdir: false
  run:
    dir: outputs/${run_name:${hydra.runtime.choices.problem},${hydra.runtime.choices.method},${hydra.overrides.task}}-${now:%Y%m%d-%H%M%S-%f}
  sweep:
    dir: outputs/${oc.select:hydra.runtime.choices.experiment,sweep}-${now:%Y%m%d-%H%M%S-%f}
    subdir: ${job_name:${hydra.overrides.task},${hydra.job.config.override_dirname.exclude_keys}}
  callbacks:
    outputs:
      _target_: torchcon.lab.summary.Outputs
  help:
    app_name: python -m torchcon.run
    header: Solves a constrained problem. Give key=value overrides, and -m to sweep over comma-separated values.
