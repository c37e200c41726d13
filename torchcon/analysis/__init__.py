"""Statements about a point: the KKT judge, multiplier estimates and unboundedness."""
