"""All settings of a run: a preset, then a config file over it, then the flags over that."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from resfm_cli.adjustment.options import AdjustmentOptions
from resfm_cli.matching.options import FeatureOptions, MatchOptions, PairOptions
from resfm_cli.network.options import PAPER_ARCHITECTURE, NetworkOptions
from resfm_cli.photos.video.options import VideoOptions
from resfm_cli.settings.settings_file import apply_settings, read_settings
from resfm_cli.tracking.options import ChainOptions, ViewGraphOptions
from resfm_cli.util.errors import InputError

StrPath = str | os.PathLike[str]

_MAX_SEED = 2**31 - 1000


@dataclass(frozen=True)
class Options:
    video: VideoOptions = field(default_factory=VideoOptions)
    features: FeatureOptions = field(default_factory=FeatureOptions)
    pairs: PairOptions = field(default_factory=PairOptions)
    matching: MatchOptions = field(default_factory=MatchOptions)
    view_graph: ViewGraphOptions = field(default_factory=ViewGraphOptions)
    chaining: ChainOptions = field(default_factory=ChainOptions)
    network: NetworkOptions = field(default_factory=NetworkOptions)
    adjustment: AdjustmentOptions = field(default_factory=AdjustmentOptions)
    retry: bool = True  # Second opinions, the second pass of matching, and ignored regions.

    @property
    def guided(self) -> bool:
        """Whether the view graph helps. Otherwise it only serves the verdict."""
        return self.network.architecture.kind == "guided"


PRESETS = {
    "default": Options(),
    "paper": Options(
        features=FeatureOptions(sift="opencv"),
        pairs=PairOptions(choice="exhaustive"),
        chaining=ChainOptions(on_conflict="drop-track", min_views=3),
        network=NetworkOptions(
            architecture=PAPER_ARCHITECTURE,
            observations_per_photo=None,
            outlier_threshold=0.6,
            stop_when_converged=False,
        ),
        adjustment=AdjustmentOptions(method="paper"),
        retry=False,
    ),
}

_FLAG_KEYS = {
    "epochs": "network.epochs",
    "weights": "network.weights",
    "device": "network.device",
    "pairs": "pairs.choice",
}


def resolve_options(preset: str, config: StrPath | None, **flags: Any) -> Options:
    if preset not in PRESETS:
        raise InputError(f"There is no preset {preset!r}. Choose {' or '.join(PRESETS)}.")
    options = PRESETS[preset]
    if config is not None:
        options = apply_settings(options, read_settings(Path(config)), str(config))
        if options.network.weights:
            options = replace(
                options,
                network=replace(options.network, weights=Path(config).parent / options.network.weights),
            )
    for flag, value in flags.items():
        if value is not None:
            section, key = _FLAG_KEYS[flag].split(".")
            value = os.fspath(value) if isinstance(value, os.PathLike) else value
            options = apply_settings(options, {section: {key: value}}, f"--{flag}")
    if options.network.weights and not options.network.weights.is_file():
        raise InputError(
            f"There is no weights file {options.network.weights}. Correct the path, or leave it out."
        )
    return options


def checked_seed(seed: int) -> int:
    if not 0 <= seed <= _MAX_SEED:
        raise InputError(f"--seed must be from 0 to {_MAX_SEED}, not {seed}.")
    return seed


def thread_count(threads: int | None) -> int:
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not 1 <= threads <= 1024:
        raise InputError(f"--threads must be from 1 to 1024, not {threads}.")
    return threads


def optional_path(path: StrPath | None) -> Path | None:
    return None if path is None else Path(path)
