"""Large convex quadratic and linear programs on the compiled path, by Mehrotra's predictor-corrector method.

Their matrices are read once, presolved and equilibrated. Convexity makes the line search and the review needless, and
since no function is evaluated on the way, the iterates may leave the bounds. All arithmetic is in float64.
"""
