"""The public operators and constraints."""
