"""Updates that more than one model uses."""
