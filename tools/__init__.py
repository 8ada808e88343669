"""Makers of training data and of the files that ship. Run each as `python -m tools.NAME`."""
