"""Statements about a point: the KKT check, multipliers, second-order conditions, unboundedness and sensitivities."""
