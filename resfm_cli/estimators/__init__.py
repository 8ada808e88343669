"""Geometric solvers: arrays and options in, a result out."""
