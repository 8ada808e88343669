"""The stages up to the tracks, for a tracks file."""

from contextlib import closing
from pathlib import Path

import numpy as np

from resfm_cli.cache.store import Cache
from resfm_cli.context.networks import LocalNetwork
from resfm_cli.context.options import Options
from resfm_cli.context.runtime import Run, single_threaded_libraries
from resfm_cli.frontend.sources import Request, load_source
from resfm_cli.mapper.mapping import with_focal_lengths
from resfm_cli.mapper.solution import Mapping
from resfm_cli.pipeline.cached_mapping import mapper_of
from resfm_cli.pipeline.diagnosis import why_no_model
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.progress import Progress
from resfm_cli.util.scratch import scratch_folder


def build_tracks(
    request: Request,
    output: Path,
    options: Options,
    *,
    seed: int,
    threads: int,
    progress: Progress,
    cache_folder: Path | None = None,
) -> TrackedScene:
    """A video's frames go to a folder named after `output`."""
    if request.kind() == "tracks":
        raise InputError(
            f"{request.path} already holds tracks. Give a folder of photos, a video or a COLMAP database."
        )
    with (
        scratch_folder() as scratch,
        closing(Cache(cache_folder or scratch)) as cache,
        single_threaded_libraries(),
    ):
        run = Run(options, seed, threads, cache, progress)
        source = load_source(request, output.with_name(f"{output.stem}-frames"), run)
        mapper = mapper_of(run, LocalNetwork(options.network))  # These stages never ask the network.
        scene = with_focal_lengths(MatchedPhotos(source.photo_set, source.matches, None), mapper)
        tracks = mapper.establish_tracks(scene, mapper.average_rotations(scene))
    if not len(tracks):
        reason = why_no_model(source, Mapping([], np.zeros(0, np.int64), []))[0]
        raise ReconstructionError(f"{request.path} gave no tracks. {reason.message} {reason.remedy}")
    return TrackedScene(scene.photo_set, tracks, source.folder and source.folder.absolute())
