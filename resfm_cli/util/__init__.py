"""Helpers that know nothing of photos: arrays, errors, safe reading and writing, threads, progress."""
