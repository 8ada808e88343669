"""Networks as safetensors files that name their format version and architecture."""

import json
from dataclasses import asdict
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from resfm_cli.network.guided_network import GuidedNetwork
from resfm_cli.network.options import Architecture, NetworkOptions
from resfm_cli.network.paper_network import PaperNetwork
from resfm_cli.scene.atomic import write_atomically
from resfm_cli.scene.errors import InputError
from resfm_cli.scene.limits import MAX_WEIGHTS_BYTES
from resfm_cli.scene.settings_file import apply_settings

WEIGHTS_VERSION = 1
_FORMAT = "resfm-weights"
_REMEDY = "Give a file that `resfm train` wrote, or leave out --weights."

Network = GuidedNetwork | PaperNetwork


def new_network(architecture: Architecture, seed: int) -> Network:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return GuidedNetwork(architecture) if architecture.kind == "guided" else PaperNetwork(architecture)


def network_for(options: NetworkOptions, seed: int) -> Network:
    if options.random_weights:
        return new_network(options.architecture, seed)
    network = read_weights(options.weights_file)
    found, wanted = network.architecture, options.architecture
    if found.kind != wanted.kind:
        preset = "paper" if found.kind == "paper" else "default"
        raise InputError(
            f"{options.weights_file} holds a {found.kind} network. Use it with --preset {preset}."
        )
    if options.weights is None and found != wanted:
        raise InputError(
            f"The shipped weights have width {found.width}, depth {found.depth} and head_depth "
            f"{found.head_depth}. For another size give --weights, or set network.random_weights."
        )
    return network


def write_weights(network: Network, path: Path) -> None:
    metadata = {
        "format": _FORMAT,
        "format_version": str(WEIGHTS_VERSION),
        "architecture": json.dumps(asdict(network.architecture)),
    }
    write_atomically(
        path, save({name: value.cpu() for name, value in network.state_dict().items()}, metadata)
    )


def read_weights(path: Path) -> Network:
    try:
        size = path.stat().st_size
        if size > MAX_WEIGHTS_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_WEIGHTS_BYTES:,} bytes for weights. {_REMEDY}"
            )
        with safe_open(path, "pt") as file:
            architecture = _architecture(file.metadata() or {}, path)
            squares = architecture.depth + architecture.head_depth - 2 + (architecture.kind == "guided")
            if architecture.width**2 * squares > size:
                raise InputError(f"{path} is too small for the network that it claims to hold. {_REMEDY}")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118  Not a dict.
        network = new_network(architecture, 0)
        network.load_state_dict(tensors)
    except OSError as error:
        raise InputError(
            f"Cannot read the weights {path}: {error.strerror or 'not a file'}. {_REMEDY}"
        ) from error
    except (SafetensorError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a resfm weights file. {_REMEDY}") from error
    if not all(value.isfinite().all() for value in network.parameters()):
        raise InputError(f"{path} holds weights that are not finite. {_REMEDY}")
    return network


def _architecture(metadata: dict[str, str], path: Path) -> Architecture:
    if metadata.get("format") != _FORMAT:
        raise ValueError("another format")
    if int(metadata["format_version"]) > WEIGHTS_VERSION:
        raise InputError(f"{path} has weights format {metadata['format_version']}. Upgrade resfm to read it.")
    return apply_settings(Architecture(), dict(json.loads(metadata["architecture"])), str(path))
