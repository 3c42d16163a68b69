"""Sources of trial points, one to a file."""
