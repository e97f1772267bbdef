"""Simulators, and many data sets as one batch."""
