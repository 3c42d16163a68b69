"""From the user's arguments to one checked problem and its structure."""
