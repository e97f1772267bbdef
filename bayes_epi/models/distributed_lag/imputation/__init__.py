"""Lag curves where exposure is not measured every day (Caffo et al. 2010)."""
