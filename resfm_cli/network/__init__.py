"""The networks, their losses, fine-tuning and training. Only this package imports torch."""
