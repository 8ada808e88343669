"""Choosing where torch computes, and moving arrays there and back."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from resfm_cli.network.drivers import has_nvidia_driver
from resfm_cli.network.options import Device
from resfm_cli.util.arrays import Floats
from resfm_cli.util.errors import InputError

_GPUS: tuple[Device, ...] = ("cuda", "mps")


def choose_device(wanted: Device, note: Callable[[str], None] = lambda _: None) -> Device:
    """`auto` takes the first GPU that works, and gives `note` the fault of one that is there and does not."""
    if wanted != "auto":
        if wanted != "cpu" and (fault := _fault_of(wanted)):
            raise InputError(f"{fault} Use --device cpu or auto.{_remedy(wanted)}")
        return wanted
    for device in _GPUS:
        if not (fault := _fault_of(device)):
            return device
        if _is_listed(device) or (device == "cuda" and has_nvidia_driver()):
            note(f"{fault} The CPU is used.{_remedy(device)}")
    return "cpu"


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def _is_listed(device: Device) -> bool:
    return torch.cuda.is_available() if device == "cuda" else torch.backends.mps.is_available()


def _fault_of(device: Device) -> str | None:
    if not _is_listed(device):
        return f"torch {torch.__version__} finds no {device} device here."
    try:
        _compute_on(device)
    except Exception as error:  # torch has several kinds for this, and not all are RuntimeErrors.
        return f"torch {torch.__version__} cannot use the {device} device ({first_line(error)})."
    return None


def _compute_on(device: Device) -> None:
    """torch also lists a card that is full, or that its build has no code for."""
    ones = torch.ones((8, 8), device=device)
    (ones @ ones).sum().item()


def _remedy(device: Device) -> str:
    if device != "cuda" or sys.platform == "darwin":
        return ""
    where = "pytorch.org/get-started/locally"
    if torch.backends.cuda.is_built():
        return f" For the GPU, check with nvidia-smi that it is free and suits torch's build: {where}"
    build = "PyPI's torch for Windows" if sys.platform == "win32" else "This torch"
    return f" {build} has no CUDA. For the GPU, uninstall it and install a CUDA build: {where}"


@contextmanager
def fastest_exact_products(like: Tensor) -> Iterator[None]:
    """Moves a CPU's matrix products from MKL to oneDNN, which is twice as fast on an AMD with AVX-512.

    The only switch for that also allows bfloat16, which some CPUs then use. So it stays on only if a
    product still has all of float32's digits. oneDNN compiles for each new shape, so they must recur.
    """
    before = torch.get_float32_matmul_precision()
    try:
        if like.is_cpu:
            torch.set_float32_matmul_precision("medium")
            fine = torch.full((1024, 256), 1 + 2**-14, device="cpu")
            if not torch.equal(fine @ torch.eye(256, device="cpu"), fine):
                torch.set_float32_matmul_precision(before)
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def as_tensor(array: Floats, like: Tensor) -> Tensor:
    return torch.tensor(array, dtype=like.dtype, device=like.device)


def as_array(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().numpy().astype(np.float64)
