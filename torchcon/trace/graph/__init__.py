"""The scalar graph: building it, differentiating it and running it, in kernels that Numba compiles."""
