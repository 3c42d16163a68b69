"""Algorithm 1, its cuts and the verdict."""
