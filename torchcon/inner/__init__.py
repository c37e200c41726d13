"""Subproblems and their minimisers."""
