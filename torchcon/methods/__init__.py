"""The algorithms: a module or a package for each method or close family."""
