"""Photos in, COLMAP model out."""
