"""From the user's callables to one checked problem on flat batches."""
