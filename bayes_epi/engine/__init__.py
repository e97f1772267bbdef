"""The sampling loop. It knows no model."""
