"""Choosing where torch computes, and moving arrays there and back."""

import numpy as np
import torch
from torch import Tensor

from resfm_cli.network.options import Device
from resfm_cli.scene.arrays import Floats
from resfm_cli.scene.errors import InputError


def choose_device(wanted: Device) -> str:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if wanted == "auto":
        return next(name for name, there in present.items() if there)
    if not present[wanted]:
        raise InputError(
            f"torch {torch.__version__} finds no {wanted} device here. Use --device cpu or auto."
        )
    return wanted


def as_tensor(array: Floats, like: Tensor) -> Tensor:
    return torch.tensor(array, dtype=like.dtype, device=like.device)


def as_array(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().numpy().astype(np.float64)
