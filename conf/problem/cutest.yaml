# A CUTEst problem by name; needs the cutest extra.
_target_: torchcon.problems.cutest.benchmark
name: HS71
size: null    # the problem's own size parameter, where it has one
traced: true  # false evaluates it in NumPy, with S2MPJ's derivatives
among:        # what a glob in the name chooses from
  _target_: torchcon.problems.cutest.names
  set: all    # or constrained, or benchmark
  min_variables: 1
  max_variables: null
  max_constraints: null
