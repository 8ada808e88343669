"""The stages in order, their options and presets, and the cache."""
