"""COLMAP's models, binary and text, and its database."""
