"""Nearest-neighbour search between two photos' descriptors, with a kernel for each device."""
