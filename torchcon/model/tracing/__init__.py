"""What can be learnt from the list of operations that a function performs: its sparsity, and faster code."""
