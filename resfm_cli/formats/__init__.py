"""Reading and writing the files that hold scenes: tracks, calibrations, and COLMAP's."""
