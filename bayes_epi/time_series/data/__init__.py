"""From tables to each series of counts and exposure, on its calendar."""
