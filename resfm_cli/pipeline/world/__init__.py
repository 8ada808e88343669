"""A finished model's frame and scale, from control points, markers or its own cameras."""
