"""Derivatives of a solution, from its KKT conditions alone."""
