"""Convergence diagnostics on tensors shaped `[..., chain, draw]`."""
