"""Configs: YAML in, checked settings out."""
