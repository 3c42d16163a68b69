"""Living beside torch: its modes, its process-wide settings and its private names."""
