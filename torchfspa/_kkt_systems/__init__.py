"""Solvers for the linear system behind every Newton step, and behind the gradient."""
