"""Finished work on disk, under a hash of what it was made from."""
