"""Seeded cases with known poses, on which thresholds are set."""
