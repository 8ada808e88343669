"""From the network's cameras to a model: rounds of triangulation, bundle adjustment and PnP."""
