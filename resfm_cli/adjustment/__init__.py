"""Triangulation, bundle adjustment, registration and the verdict."""
