"""From tables to padded matched sets, and the fit that all areas share."""
