"""The features stage: each photo's keypoints, kept in the cache and read back on demand."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from resfm_cli.cache.store import Cache, cache_key
from resfm_cli.frontend.tasks import ExtractionJob, Workers
from resfm_cli.jit.kernels import KernelError
from resfm_cli.matching.features import Features
from resfm_cli.matching.foreign_regions import cells_of
from resfm_cli.matching.options import FeatureOptions
from resfm_cli.photos.folder import MIN_PHOTOS, PhotoFolder
from resfm_cli.scene.photo import PhotoSet, Skipped
from resfm_cli.util.arrays import Bools, Floats
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import Progress
from resfm_cli.util.shipped import code_version

Chore = Callable[[], None]

_PHOTOS_IN_MEMORY = 128


class FeatureStore:
    def __init__(self, cache: Cache, keys: list[str], at_hand: dict[str, Features] | None = None) -> None:
        """Those `at_hand`, by their keys, need not be read back."""
        self.keys, fresh = keys, at_hand or {}

        def load(image: int) -> Features:
            found = fresh.pop(keys[image], None)
            return _read(cache, keys[image]) if found is None else found

        # A cached method would be a cycle, which holds the descriptors through the mapping.
        self.features_of = lru_cache(_PHOTOS_IN_MEMORY)(load)


def _read(cache: Cache, key: str) -> Features:
    arrays = cache.get(key)
    if arrays is None:
        raise InputError("The cache was changed while this run was using it. Run the command again.")
    return Features(**arrays)


@dataclass(frozen=True)
class Extracted:
    folder: PhotoFolder  # Without the photos that could not be decoded.
    store: FeatureStore
    keypoints: list[Floats]
    skipped: list[Skipped]

    @property
    def photo_set(self) -> PhotoSet:
        return self.folder.photo_set

    def with_photo_set(self, photo_set: PhotoSet) -> "Extracted":
        return replace(self, folder=replace(self.folder, photo_set=photo_set))


def extract_all(
    folder: PhotoFolder,
    options: FeatureOptions,
    cache: Cache,
    workers: Workers,
    progress: Progress,
    *,
    meanwhile: Chore = lambda: None,
) -> Extracted:
    """`meanwhile` is called once the workers are busy, when this thread has little to do."""
    spherical = any(camera.spherical for camera in folder.photo_set.cameras)
    # Plain photos do without OpenCV, whose import is a twentieth of a small scene's time.
    needs_opencv = spherical or options.affine_views or options.sift == "opencv"
    extract = partial(
        _extract_all, folder, cache=cache, workers=workers, progress=progress, meanwhile=meanwhile
    )
    try:
        with single_threaded_opencv() if needs_opencv else nullcontext():
            return extract(options)
    except KernelError as error:
        progress.note(f"{error} OpenCV finds the features instead, which is slower.")
    # All photos again, under OpenCV's keys: the cache must not pass one kind off as the other.
    with single_threaded_opencv():
        return extract(replace(options, sift="opencv"))


@contextmanager
def single_threaded_opencv() -> Iterator[None]:
    import cv2

    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(before)


def _extract_all(
    folder: PhotoFolder,
    options: FeatureOptions,
    *,
    cache: Cache,
    workers: Workers,
    progress: Progress,
    meanwhile: Chore,
) -> Extracted:
    names, recipe = folder.photo_set.names, cache_key("features", code_version(), options)
    masks = (mask and hashlib.sha256(content_of(mask)).hexdigest() for mask in folder.masks)
    tones = [photo.tone for photo in folder.photo_set.photos]
    spherical = [folder.photo_set.camera_of(image).spherical for image in range(len(names))]
    keys = [cache_key(recipe, *each) for each in zip(folder.digests, masks, tones, spherical, strict=True)]
    keypoints = {image: found["xy"].copy() for image, key in enumerate(keys) if (found := cache.get(key))}
    missing = [image for image in range(len(names)) if image not in keypoints]
    progress.start("features", len(names))
    progress.advance(len(keypoints))

    def job(image: int) -> ExtractionJob:
        photo, mask = content_of(folder.root / names[image]), folder.masks[image]
        return ExtractionJob(
            names[image], photo, content_of(mask) if mask else None, options, tones[image], spherical[image]
        )

    skipped, at_hand = [], {}
    for image, result in zip(missing, workers.extract(map(job, missing)), strict=True):
        if image == missing[0]:
            meanwhile()
        if isinstance(result, Skipped):
            copies = folder.photo_set.photos[image].copies
            skipped += [result, *(Skipped(name, result.reason, result.remedy) for name in copies)]
        else:
            cache.put(keys[image], result.arrays())
            keypoints[image] = result.xy
            if image < _PHOTOS_IN_MEMORY:
                at_hand[keys[image]] = result
        progress.advance()
    usable = sorted(keypoints)
    if len(usable) < MIN_PHOTOS:
        raise InputError(
            f"Only {len(usable)} photos in {folder.root} could be decoded, and {MIN_PHOTOS} are needed "
            f"({skipped[0].name}: {skipped[0].reason}; {skipped[0].remedy})."
        )
    store = FeatureStore(cache, [keys[image] for image in usable], at_hand)
    return Extracted(folder.subset(np.array(usable)), store, [keypoints[image] for image in usable], skipped)


def without_regions(extracted: Extracted, regions: Bools, cache: Cache) -> Extracted:
    """Without the keypoints in these cells of each photo."""
    keys, keypoints = [], []
    for image, key in enumerate(extracted.store.keys):
        features = extracted.store.features_of(image)
        kept = ~regions[image].ravel()[cells_of(extracted.photo_set, image, features.xy)]
        keys.append(cache_key(key, kept))
        cache.put(keys[-1], {name: values[kept] for name, values in features.arrays().items()})
        keypoints.append(features.xy[kept])
    return replace(extracted, store=FeatureStore(cache, keys), keypoints=keypoints)


def content_of(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""  # Gone since the scan; decoding names it as unreadable.
