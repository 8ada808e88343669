"""Self-calibration: what the photos say about their cameras."""
