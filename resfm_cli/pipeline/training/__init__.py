"""The `train` command: its examples, and the process that learns from them."""
