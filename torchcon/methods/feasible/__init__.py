"""Feasible-direction methods, from T. Terlaky, "Algorithms for Continuous Optimization", lecture slides, 2005."""
