"""The methods that the built-in oracles use, and the choice among them."""
