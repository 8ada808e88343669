"""YAML settings, and their way into checked options dataclasses."""
