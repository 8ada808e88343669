"""Reading and checking a weights file. Importing this does not load torch."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError, deserialize, safe_open

from resfm_cli.network.guided.channels import VERSION_1_CHANNELS, with_consensus_columns
from resfm_cli.network.options import Architecture, NetworkOptions
from resfm_cli.settings.settings_file import apply_settings
from resfm_cli.util.arrays import Arrays, Floats
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_WEIGHTS_BYTES

WEIGHTS_FORMAT, WEIGHTS_VERSION = "resfm-weights", 2
_REMEDY = "Give a file that `resfm train` wrote, or leave out --weights."


class StoredWeights(NamedTuple):
    path: Path
    architecture: Architecture
    arrays: Arrays  # By torch's names of the parameters.


def weights_for(options: NetworkOptions) -> StoredWeights:
    stored = read_stored_weights(options.weights_file)
    found, wanted = stored.architecture, options.architecture
    if found.kind != wanted.kind:
        preset = "paper" if found.kind == "paper" else "default"
        raise InputError(f"{stored.path} holds a {found.kind} network. Use it with --preset {preset}.")
    if options.weights is None and found != wanted:
        raise InputError(
            f"The shipped weights have width {found.width}, depth {found.depth} and head_depth "
            f"{found.head_depth}. For another size give --weights, or set network.random_weights."
        )
    return stored


def read_stored_weights(path: Path) -> StoredWeights:
    try:
        size = path.stat().st_size
        if size > MAX_WEIGHTS_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_WEIGHTS_BYTES:,} bytes for weights. {_REMEDY}"
            )
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            architecture = _architecture(metadata, path)
            squares = architecture.depth + architecture.head_depth - 2 + (architecture.kind == "guided")
            if architecture.width**2 * squares > size:
                raise InputError(f"{path} is too small for the network that it claims to hold. {_REMEDY}")
        arrays = {name: _as_float32(**tensor) for name, tensor in sorted(deserialize(path.read_bytes()))}
    except OSError as error:
        raise InputError(
            f"Cannot read the weights {path}: {error.strerror or 'not a file'}. {_REMEDY}"
        ) from error
    except (SafetensorError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path) from error
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise InputError(f"{path} holds weights that are not finite. {_REMEDY}")
    if int(metadata["format_version"]) == 1 and architecture.kind == "guided":
        embedding = arrays.get("embedding.weight")
        if embedding is None or embedding.shape[1:] != (VERSION_1_CHANNELS,):
            raise damaged(path)
        arrays["embedding.weight"] = with_consensus_columns(embedding)
    return StoredWeights(path, architecture, arrays)


def damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or is not a resfm weights file. {_REMEDY}")


def _as_float32(dtype: str, shape: list[int], data: bytes) -> Floats:
    if dtype == "BF16":  # The upper half of a float32, which numpy has no type for.
        return (np.frombuffer(data, "<u2").astype(np.uint32) << 16).view(np.float32).reshape(shape)
    with np.errstate(over="ignore"):
        values = np.frombuffer(data, {"F16": "<f2", "F32": "<f4", "F64": "<f8"}[dtype])
        return values.astype(np.float32).reshape(shape)


def _architecture(metadata: dict[str, str], path: Path) -> Architecture:
    if metadata.get("format") != WEIGHTS_FORMAT:
        raise ValueError("another format")
    if int(metadata["format_version"]) > WEIGHTS_VERSION:
        raise InputError(f"{path} has weights format {metadata['format_version']}. Upgrade resfm to read it.")
    return apply_settings(Architecture(), dict(json.loads(metadata["architecture"])), str(path))
