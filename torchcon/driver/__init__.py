"""What runs a method: the base class, the one loop, termination, the best point, and the result."""
