"""Finding the kinks in a function written in plain torch, and choosing subgradients there."""
