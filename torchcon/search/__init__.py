"""Integer variables, by branch and bound on batches of relaxations."""
