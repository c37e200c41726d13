"""What methods are made of: subproblems, line searches, updates and inner minimisers."""
