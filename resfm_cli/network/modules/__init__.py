"""Both networks in torch, with their losses and fine-tuning."""
