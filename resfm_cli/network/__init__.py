"""The equivariant networks: what they read and return, their weights, and their own process."""
