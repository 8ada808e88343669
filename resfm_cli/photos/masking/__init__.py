"""Finding each photo's mask, and checking that it fits."""
