# Your own problem: a function that returns (Problem, x0). Further keys become its arguments.
_target_: ???
