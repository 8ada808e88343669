"""SIFT, the choice of pairs, descriptor search and two-view geometry."""
