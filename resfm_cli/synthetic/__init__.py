"""Scenes with known poses: generated tracks to train and test on, and rendered photos."""
