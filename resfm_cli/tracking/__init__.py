"""The view graph, chaining matches into tracks, and labels for tracks."""
