"""What the measurements share: scenes, timing and scoring."""
