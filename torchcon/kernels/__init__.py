"""How functions become machine code through Numba, for one row or for SIMD lanes, and how that code is cached."""
