"""What lies around a solution: whether there are others, and which is nearest to x0."""
