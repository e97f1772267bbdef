"""The answer, figures, tables and methods of the overall curves."""
