"""The answer, tables, maps and methods."""
