"""The exact likelihood, its quadratic approximation, and the blocks that use both."""
