"""Simpler methods that stand in for a network."""
