"""Simulation studies, and sensitivity analyses of one data set."""
