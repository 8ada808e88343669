"""Poses, epipolar geometry and graphs, on plain arrays."""
