"""The types that the stages exchange, and nothing else."""
