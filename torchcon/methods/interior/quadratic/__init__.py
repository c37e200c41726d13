"""Dense convex quadratic programs, by Mehrotra's predictor-corrector method on tensors.

Their derivatives are computed once, the equalities are eliminated once, and each step is one batched Cholesky
factorisation. Convexity makes both the line search and the review needless. All arithmetic is in float64.
"""
