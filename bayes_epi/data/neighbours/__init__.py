"""Which areas are neighbours: from a table of pairs, a GAL file, boundaries or coordinates."""
