"""SIFT's pyramid, detector and descriptor."""
