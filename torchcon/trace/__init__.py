"""The tape of one call of the functions, what can be read off it, and its scalar graph."""
