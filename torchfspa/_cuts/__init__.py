"""The general method for kinks that tracing does not know: the paper's cuts, kept."""
