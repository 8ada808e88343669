"""Other SfM programs, run for comparison."""
