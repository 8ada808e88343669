"""A run's options and resources: threads, the cache, and where the network computes."""
