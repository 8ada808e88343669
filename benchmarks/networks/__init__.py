"""Measurements of the networks alone."""
