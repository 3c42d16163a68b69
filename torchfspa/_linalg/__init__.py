"""Batched linear algebra that knows nothing of variational inequalities."""
