"""The solver loop, and a file for each method or close family."""
