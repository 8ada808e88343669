"""Real tracks that hold many mistakes: those of lenient front ends, on thinned and cropped scenes.

Nothing is injected. The labels come from a model of the whole scene.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.harness.scenes import BENCH, RUNS
from benchmarks.harness.stages import DEFAULT
from resfm_cli.cache.store import Cache
from resfm_cli.context.options import PRESETS, thread_count
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.formats.tracks_file import read_tracks, write_tracks
from resfm_cli.frontend.extraction import Extracted, extract_all
from resfm_cli.frontend.tasks import MatchJob, Workers
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.mapping import with_focal_lengths
from resfm_cli.matching.features import Features
from resfm_cli.matching.options import FeatureOptions, MatchOptions
from resfm_cli.photos.folder import scan_folder
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import TrackedScene, Tracks
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.tracking.labels import label_observations
from resfm_cli.util.arrays import Ints
from resfm_cli.util.progress import SILENT

_MIN_PHOTOS, _MIN_OBSERVATIONS = 5, 300
_BAND_PX = 4.0, 40.0


@dataclass(frozen=True)
class FrontEnd:
    features: FeatureOptions
    matching: MatchOptions
    chaining: str  # A preset.
    most_photos: int  # In one cut. Every pair of them is matched.
    outlier_share: float | None = None  # The band round the epipolar line is set to give about this.


FRONT_ENDS = {
    "strict": FrontEnd(DEFAULT.features, DEFAULT.matching, "default", 20),
    # That of the second pass.
    "generous": FrontEnd(
        FeatureOptions(contrast=0.004), MatchOptions(ratio=0.9, probes=10, guided=True), "default", 8
    ),
    # No ratio test, and as many outliers as the paper's tracks have.
    "loose": FrontEnd(DEFAULT.features, MatchOptions(ratio=1.0, max_error_px=8.0), "paper", 30, 0.3),
}


def labelled_cuts(
    images: Path, model: Model, front_end: str, count: int, cache: Cache
) -> Iterator[TrackedScene]:
    """The tracks of up to `count` cuts of a scene. The first is an unbroken run of whole photos."""
    settings, workers = FRONT_ENDS[front_end], Workers(thread_count(None))
    folder = scan_folder(images)
    folder = folder.subset(np.flatnonzero(np.isin(folder.photo_set.names, model.photo_set.names)))
    reference = model if settings.chaining == "paper" else poses_alone(model)

    def cut(number: int, matching: MatchOptions) -> TrackedScene | None:
        rng = np.random.default_rng([number, *f"{images.parent.name} {front_end}".encode()])
        chosen = _thinned(len(folder.photo_set), settings.most_photos, number > 0, rng)
        extracted = extract_all(folder.subset(chosen), settings.features, cache, workers, SILENT)
        photos = _matched(extracted, rng.uniform(0.6, 1) if number else 1.0, matching, workers, rng)
        if len(np.unique(photos.matches.edges)) < _MIN_PHOTOS:
            return None
        scene = TrackedScene(*_chained(photos, model, settings.chaining))
        if len(scene.tracks) < _MIN_OBSERVATIONS:
            return None
        return TrackedScene(scene.photo_set, scene.tracks, None, *label_observations(scene, reference))

    matching = settings.matching
    if settings.outlier_share:
        matching = _towards(settings.outlier_share, matching, cut(1, matching))
    for number in range(count):
        if scene := cut(number, matching):
            yield scene
        if settings.outlier_share:
            matching = _towards(settings.outlier_share, matching, scene)


def poses_alone(model: Model) -> Model:
    """Each track is then judged by its largest agreeing set.

    Judged by the few views that the model's own point has, many that fit one point would be outliers.
    """
    return replace(model, points=model.points[:0], observations=model.observations.take(np.zeros(0, int)))


def benchmark_cuts(name: str, front_end: str) -> list[TrackedScene]:
    """Two cuts of a benchmark scene, labelled with its reference poses. They are made once."""
    folder = RUNS / "real-tracks" / f"{name}-{front_end}"
    if not folder.exists():
        with closing(Cache(RUNS / "cache" / name)) as cache:
            reference = read_model(BENCH / name / "gt")
            cuts = [*labelled_cuts(BENCH / name / "images", reference, front_end, 2, cache)]
        folder.mkdir(parents=True, exist_ok=True)
        for number, cut in enumerate(cuts):
            write_tracks(cut, folder / f"{number}.npz")
    return [read_tracks(path) for path in sorted(folder.glob("*.npz"))]


def _towards(share: float, matching: MatchOptions, last: TrackedScene | None) -> MatchOptions:
    """The wrong matches that pass grow about as the band's width does."""
    if last is None:
        return matching
    band_px = matching.max_error_px * share / max(last.outlier.mean(), 0.01)
    return replace(matching, max_error_px=float(np.clip(band_px, *_BAND_PX)))


def _thinned(size: int, most: int, sparse: bool, rng: Generator) -> Ints:
    """Some photos of a stretch of the scene. Sparse ones leave out up to two in three."""
    count = min(most, size, max(round(size * rng.uniform(0.4, 0.9)), 7) if sparse else size)
    stretch = min(round(count * rng.uniform(1.5, 3)), size) if sparse else count
    return np.sort(rng.choice(stretch, count, replace=False)) + rng.integers(size - stretch + 1)


def _matched(
    extracted: Extracted, side_share: float, options: MatchOptions, workers: Workers, rng: Generator
) -> MatchedPhotos:
    size = len(extracted.photo_set)
    cameras = tuple(map(extracted.photo_set.camera_of, range(size)))
    features = [
        _cropped(extracted.store.features_of(image), cameras[image], side_share, rng) for image in range(size)
    ]
    jobs = [MatchJob(tuple(range(first, size)), cameras[first:], options) for first in range(size - 1)]
    pairs = [
        PairMatches(job.images[0], second, found.keypoints)
        for job, results in zip(jobs, workers.match(jobs, features.__getitem__), strict=True)
        for second, found in zip(job.images[1:], results, strict=True)
        if len(found.keypoints)
    ]
    return MatchedPhotos(extracted.photo_set, Matches([each.xy for each in features], pairs), None)


def _cropped(features: Features, camera: Camera, side_share: float, rng: Generator) -> Features:
    """The keypoints in a window. They keep the whole photo's pixels, as the model has them."""
    offset = features.xy / (camera.width, camera.height) - rng.uniform(0, 1 - side_share, 2)
    inside = ((offset >= 0) & (offset <= side_share)).all(axis=1)
    return Features(**{name: values[inside] for name, values in features.arrays().items()})


def _chained(photos: MatchedPhotos, model: Model, preset: str) -> tuple[PhotoSet, Tracks]:
    """The paper's network is given calibrated cameras, and the default's those that the pairs suggest."""
    options = PRESETS[preset]
    if not options.guided:
        return _calibrated(photos.photo_set, model), chain_tracks(photos.matches, options.chaining)
    mapper = GlobalMapper(options, None)  # These stages never ask the network.
    photos = with_focal_lengths(photos, mapper)
    return photos.photo_set, mapper.establish_tracks(photos, mapper.average_rotations(photos))


def _calibrated(photo_set: PhotoSet, model: Model) -> PhotoSet:
    cameras = (model.photo_set.camera_of(model.photo_set.names.index(name)) for name in photo_set.names)
    photos = (replace(photo, camera=image) for image, photo in enumerate(photo_set.photos))
    return PhotoSet(tuple(photos), tuple(replace(camera, lens="") for camera in cameras))
