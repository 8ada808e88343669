"""torch's networks as safetensors files that name their format version and architecture."""

import json
from dataclasses import asdict
from pathlib import Path

import torch
from safetensors.torch import save

from resfm_cli.network.modules.guided_network import GuidedNetwork
from resfm_cli.network.modules.paper_network import PaperNetwork
from resfm_cli.network.options import Architecture, NetworkOptions
from resfm_cli.network.stored_weights import (
    WEIGHTS_FORMAT,
    WEIGHTS_VERSION,
    StoredWeights,
    damaged,
    read_stored_weights,
    weights_for,
)
from resfm_cli.util.atomic import write_atomically

Network = GuidedNetwork | PaperNetwork


def new_network(architecture: Architecture, seed: int) -> Network:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return GuidedNetwork(architecture) if architecture.kind == "guided" else PaperNetwork(architecture)


def network_for(options: NetworkOptions, seed: int) -> Network:
    return new_network(options.architecture, seed) if options.random_weights else _built(weights_for(options))


def write_weights(network: Network, path: Path) -> None:
    metadata = {
        "format": WEIGHTS_FORMAT,
        "format_version": str(WEIGHTS_VERSION),
        "architecture": json.dumps(asdict(network.architecture)),
    }
    write_atomically(
        path, save({name: value.cpu() for name, value in network.state_dict().items()}, metadata)
    )


def read_weights(path: Path) -> Network:
    return _built(read_stored_weights(path))


def _built(stored: StoredWeights) -> Network:
    network = new_network(stored.architecture, 0)
    try:
        network.load_state_dict({name: torch.tensor(values) for name, values in stored.arrays.items()})
    except RuntimeError as error:
        raise damaged(stored.path) from error
    return network
