"""From any input to verified matches, over threads or a cluster, and through the cache."""
