"""Training on labelled scenes, with validation, early stopping and a checkpoint to resume from."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from resfm_cli.network.guided.channels import with_consensus_columns
from resfm_cli.network.modules.adam import Adam, Muon, decayed
from resfm_cli.network.modules.devices import as_tensor, choose_device
from resfm_cli.network.modules.guided_network import GuidedNetwork, Passes
from resfm_cli.network.modules.losses import (
    capped_reprojection_error,
    outlier_loss,
    reprojection_loss,
    robust_pixel_loss,
)
from resfm_cli.network.modules.weights_file import Network, new_network, read_weights, write_weights
from resfm_cli.network.options import NetworkOptions, TrainingOptions
from resfm_cli.network.training.curves import Epoch
from resfm_cli.network.training.samples import Example, batches
from resfm_cli.util.atomic import write_atomically
from resfm_cli.util.errors import InputError

_CHECKPOINT_VERSION = 2


def train_network(
    training: Sequence[Example],
    validation: Sequence[Example],
    options: TrainingOptions,
    watch: Callable[[Epoch], None],
    network: Network | None = None,
) -> list[Epoch]:
    """Write the weights of the best validation so far to `options.output`, and return the curves.

    A `network` that is given is trained in place of the one that the options describe.
    """
    if options.threads:
        torch.set_num_threads(options.threads)
    network = (network or _starting_network(options)).to(choose_device(options.device))
    optimiser = optimiser_for(network, options)
    checkpoint = options.run_folder / "checkpoint.safetensors"
    curves = _resume(checkpoint, network, optimiser) if checkpoint.exists() else []
    validation = [_whole(example, options) for example in validation]
    while len(curves) < options.epochs and _since_best(curves, options) < options.patience:
        start, number = time.perf_counter(), len(curves) + 1
        # Seeded by the epoch, so that a resumed run draws what an unbroken one would.
        rng, losses = np.random.default_rng([options.seed, number]), []
        for batch in batches(training, options, rng):
            losses += [_losses(network, sample, options, 1 / len(batch)) for sample in batch]
            optimiser.step(decayed(options.learning_rate, (number - 1) / options.epochs), max_norm=1.0)
        if not losses:
            raise InputError("No training scene has photos that share 15 tracks. Check the tracks files.")
        checked = None
        if number % options.validate_every == 0 or number == options.epochs:
            with torch.no_grad():
                checked = _mean([_losses(network, example, options) for example in validation])
        curves.append(Epoch(number, time.perf_counter() - start, _mean(losses), checked))
        if checked and _since_best(curves, options) == 0:
            write_weights(network, options.output)
        _save(checkpoint, network, optimiser, curves)
        watch(curves[-1])
    if not options.output.exists():
        raise InputError(
            f"The run in {options.run_folder} is over, and its weights {options.output} are gone. "
            "Choose another run_folder to train again."
        )
    return curves


def optimiser_for(network: torch.nn.Module, options: TrainingOptions) -> Adam:
    return (Muon if options.optimiser == "muon" else Adam)(network.parameters())


def _starting_network(options: TrainingOptions) -> Network:
    start = options.start_weights
    network = read_weights(start) if start else new_network(options.architecture, options.seed)
    if network.architecture != options.architecture:
        raise InputError(f"{start} holds {network.architecture}. Give the config that architecture.")
    for name, parameter in network.named_parameters():
        parameter.requires_grad_(not options.freeze_encoder or name.startswith("outlier_head"))
    return network


def _whole(example: Example, options: TrainingOptions) -> Example:
    """A validation scene as inference would see it."""
    example = example.take(~(example.outlier & options.remove_outliers))
    if not options.observations_per_photo:
        return example
    guided = options.architecture.kind == "guided"
    return example.thinned(options.observations_per_photo, guided, np.random.default_rng(0))


def _losses(
    network: Network, sample: Example, options: TrainingOptions, share: float = 1
) -> tuple[float, float]:
    """The outlier and reprojection losses. The network is left `share` of their weighted gradient."""
    like = next(network.parameters())
    outlier, labelled = as_tensor(sample.outlier, like), as_tensor(sample.labelled, like)
    inlier = labelled * (1 - outlier)

    def settle(classification: torch.Tensor, reprojection: torch.Tensor, share: float) -> tuple[float, float]:
        if torch.is_grad_enabled():
            (
                share * options.outlier_loss_weight * classification + share * options.alpha * reprojection
            ).backward()
        return classification.item(), reprojection.item()

    if isinstance(network, GuidedNetwork):
        passes, count = Passes(network, sample.problem), NetworkOptions.passes
        for _ in range(count):
            logits, errors_px, _state = next(passes)
            classification = outlier_loss(logits, outlier, labelled, balanced=False)
            last = settle(classification, robust_pixel_loss(errors_px, inlier), share / count)
        return last
    xy, incidence = network.inputs(sample.problem.tracks, len(sample.problem.pixel))
    logits, structure = network(xy, incidence)
    points = structure.camera_points(incidence)
    if torch.is_grad_enabled():
        # Normalising the gradient would also undo alpha and the share, so they go in as weights.
        trust = 1 - logits.sigmoid() if options.weight_by_score else torch.ones_like(outlier)
        scale = share * options.alpha
        reprojection = reprojection_loss(points, xy, scale * trust) / (scale or 1)
    else:
        reprojection = capped_reprojection_error(points, xy)
    return settle(outlier_loss(logits, outlier, labelled, balanced=True), reprojection, share)


def _mean(losses: list[tuple[float, float]]) -> tuple[float, float]:
    classification, reprojection = np.nanmean(losses, axis=0)
    return float(classification), float(reprojection)


def _since_best(curves: list[Epoch], options: TrainingOptions) -> int:
    totals = [
        np.dot(row.validation, (options.outlier_loss_weight, options.alpha))
        for row in curves
        if row.validation
    ]
    return len(totals) - 1 - int(np.argmin(np.nan_to_num(totals, nan=np.inf))) if totals else 0


def _save(path: Path, network: Network, optimiser: Adam, curves: list[Epoch]) -> None:
    tensors = {name: value.cpu() for name, value in network.state_dict().items()} | {
        "adam": optimiser.moments.cpu()
    }
    metadata = {
        "format_version": str(_CHECKPOINT_VERSION),
        "steps": str(optimiser.steps),
        "curves": json.dumps([asdict(row) for row in curves]),
    }
    write_atomically(path, save(tensors, metadata))
    lines = [
        "epoch,seconds,outlier_loss,reprojection_loss,validation_outlier_loss,validation_reprojection_loss"
    ]
    for row in curves:
        lines.append(
            ",".join(map(str, (row.epoch, row.seconds, *row.training, *(row.validation or ("", "")))))
        )
    write_atomically(path.with_name("curves.csv"), "\n".join([*lines, ""]).encode())


def _add_consensus_columns(tensors: dict[str, torch.Tensor], network: GuidedNetwork) -> None:
    embedding, moments = tensors["embedding.weight"], tensors["adam"]
    tensors["embedding.weight"] = torch.from_numpy(with_consensus_columns(embedding.numpy()))
    if network.embedding.weight.requires_grad:  # Then its moments come first.
        own = with_consensus_columns(moments[:, : embedding.numel()].reshape(2, *embedding.shape).numpy())
        tensors["adam"] = torch.cat(
            [torch.from_numpy(own).flatten(1), moments[:, embedding.numel() :]], dim=1
        )


def _resume(path: Path, network: Network, optimiser: Adam) -> list[Epoch]:
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata()
            if int(metadata["format_version"]) > _CHECKPOINT_VERSION:
                raise InputError(f"{path} is from a newer resfm. Upgrade to resume it.")
            tensors = {name: file.get_tensor(name) for name in (*network.state_dict(), "adam")}
        if int(metadata["format_version"]) == 1 and isinstance(network, GuidedNetwork):
            _add_consensus_columns(tensors, network)
        optimiser.moments.copy_(tensors.pop("adam"))
        network.load_state_dict(tensors)
        optimiser.steps = int(metadata["steps"])
        return [Epoch(**row) for row in json.loads(metadata["curves"])]
    except (OSError, SafetensorError, RuntimeError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is damaged or belongs to another architecture. Choose another run_folder, or delete it."
        ) from error
