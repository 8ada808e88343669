"""Whether a model can be trusted, and the reasons when it cannot."""
