"""Convex quadratic and linear programs, by the predictor-corrector iteration.

Their matrices are read once, and reduced: sparse ones by a presolve, and dense ones by eliminating the equalities.
Convexity makes the line search and the review needless. All arithmetic is in float64.
"""
