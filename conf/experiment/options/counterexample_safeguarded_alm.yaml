multiplier_bound: 1.0e+4
