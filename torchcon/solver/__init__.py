"""The base class of all methods, and the pipeline from a call to its result."""
