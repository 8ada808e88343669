"""The ids and keypoints under which a model is written: its own, or those of the database it came from."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from resfm_cli.geometry.graphs import connected_components
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.numbering import FrameIds, Numbering
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Floats, Ints, group_indices, ranges, starts_of

_FIRST_SPARE_ID = 1_000_000  # Far enough that cameras added to the database later get other ids.


@dataclass(frozen=True)
class DatabaseIds:
    photo_set: PhotoSet  # As the database has it.
    images: list[int]  # For each photo.
    cameras: list[int]  # For each camera.
    frames: dict[int, FrameIds] | None  # By image id. None before COLMAP 3.12.
    # By rig id, the ids of its cameras besides the reference. None stands for any other kind of sensor.
    mounted: dict[int, set[int | None]] = field(default_factory=dict)


def own_numbering(photo_set: PhotoSet, observations: Tracks) -> Numbering:
    """Each id is the index plus one, and a photo lists only the keypoints that observe a point."""
    image = observations.image
    counts = np.bincount(image, minlength=len(photo_set))
    starts = starts_of(counts)
    # A stable sort of 16-bit keys is a radix sort, several times quicker.
    by_photo = np.argsort(image.astype(np.uint16) if len(counts) <= 65536 else image, kind="stable")
    keypoint = np.empty(len(image), np.int64)
    keypoint[by_photo] = np.arange(len(image)) - np.repeat(starts, counts)
    xy = observations.xy.take(by_photo, axis=0)
    keypoints = [xy[start : start + count] for start, count in zip(starts, counts, strict=True)]
    return Numbering(
        list(range(1, len(photo_set) + 1)), list(range(1, len(photo_set.cameras) + 1)), keypoints, keypoint
    )


def database_numbering(
    photo_set: PhotoSet, observations: Tracks, ids: DatabaseIds, matches: Matches
) -> Numbering:
    """COLMAP aborts when an id means one thing in a model and another in the database."""
    index_of = {name: index for index, name in enumerate(ids.photo_set.names)}
    photos = np.array([index_of[name] for name in photo_set.names], np.int64)
    images = [ids.images[photo] for photo in photos]

    origins = _origins(photo_set, ids)
    heirs, spare = Counter(origins), max(_FIRST_SPARE_ID, max(ids.cameras) + 1)
    cameras = [
        ids.cameras[origin] if heirs[origin] == 1 else spare + index for index, origin in enumerate(origins)
    ]

    frames = None
    if ids.frames and not database_conflict(photo_set, ids):
        theirs = [ids.frames[image] for image in images]
        # Without files for them, COLMAP gives a frame its photo's id and a rig its camera's.
        implied = [
            (image, cameras[photo.camera]) for image, photo in zip(images, photo_set.photos, strict=True)
        ]
        frames = None if theirs == implied else theirs

    own = matches.among(photos)
    keypoint = _keypoints_of(observations, own)
    return Numbering(images, cameras, own.keypoints, keypoint, frames)


def database_conflict(photo_set: PhotoSet, ids: DatabaseIds) -> str | None:
    """What no choice of ids can reconcile with the database, for a COLMAP that knows rigs."""
    origins = _origins(photo_set, ids)
    if len(set(origins)) < len(origins):
        return "photos that share a camera in the database have their own"
    theirs_of = {photo.name: photo.camera for photo in ids.photo_set.photos}
    if any(theirs_of[photo.name] != origins[photo.camera] for photo in photo_set.photos):
        return "photos with different cameras in the database share one"
    for camera, origin in zip(photo_set.cameras, origins, strict=True):
        if camera.model != (theirs := ids.photo_set.cameras[origin].model):
            return f"a {theirs} camera of the database is {camera.model}"
    image_of = dict(zip(ids.photo_set.names, ids.images, strict=True))
    frames = [(ids.frames or {}).get(image_of[name]) for name in photo_set.names]
    if photo_set.has_rig:
        same = _same_rigs(photo_set, frames, [ids.cameras[origin] for origin in origins], ids)
        return None if same else "the rigs and frames of --rig are not those of the database"
    if ids.frames is not None and any(frame is None or frame.rig in ids.mounted for frame in frames):
        return "the photos of the database's rigs are posed one by one"
    return None


def _same_rigs(
    photo_set: PhotoSet, frames: list[FrameIds | None], cameras: list[int], ids: DatabaseIds
) -> bool:
    """Whether the database's `frames` are the model's, whole, and their rigs have the same references."""
    sizes: Counter[FrameIds | None] = Counter((ids.frames or {}).values())
    ours = photo_set.frame_index.tolist()
    together = Counter(zip(frames, ours, strict=True))
    if len(together) > len(set(ours)) or any(size != sizes[frame] for (frame, _), size in together.items()):
        return False
    mounted: dict[int, set[int | None]] = defaultdict(set)
    for photo, frame in zip(photo_set.photos, frames, strict=True):
        if frame and photo.rig_slot and photo.rig_slot.sensor:
            mounted[frame.rig].add(cameras[photo.camera])
    return all(frame and mounted[frame.rig] == ids.mounted.get(frame.rig, set()) for frame in frames)


def _origins(photo_set: PhotoSet, ids: DatabaseIds) -> list[int]:
    """For each camera, the index of the database's that it started from."""
    theirs = {photo.name: photo.camera for photo in ids.photo_set.photos}
    origin = {photo.camera: theirs[photo.name] for photo in photo_set.photos}
    return [origin[index] for index in range(len(photo_set.cameras))]


def _keypoints_of(observations: Tracks, matches: Matches) -> Ints:
    """Which keypoint each observation is.

    Its position does not tell: SIFT lists a spot once for each orientation. Of those, an observation
    takes the one that matches link to most of its track, and no two take the same.
    """
    sizes = np.array([len(keypoints) for keypoints in matches.keypoints])
    offset = starts_of(sizes)
    row, node = _candidates(observations, matches.keypoints, offset)
    links = [pair.keypoints + offset[[pair.first, pair.second]].astype(np.int32) for pair in matches.pairs]
    component = connected_components(np.vstack([np.zeros((0, 2), np.int32), *links]), int(sizes.sum()))
    claim = observations.track[row].astype(np.int64) * len(component) + component[node]
    _, which, votes = np.unique(claim, return_inverse=True, return_counts=True)
    best_first = np.lexsort((claim, -votes[which]))
    row, node = row[best_first], node[best_first]

    chosen, taken = np.full(len(observations), -1), np.zeros(len(component), bool)
    while len(row):
        wishes = np.sort(np.unique(row, return_index=True)[1])
        granted = wishes[np.unique(node[wishes], return_index=True)[1]]
        chosen[row[granted]], taken[node[granted]] = node[granted], True
        waiting = (chosen[row] < 0) & ~taken[node]
        row, node = row[waiting], node[waiting]
    if (chosen < 0).any():
        raise ValueError("an observation is none of the database's keypoints")
    return chosen - offset[observations.image]


def _candidates(observations: Tracks, keypoints: list[Floats], offset: Ints) -> tuple[Ints, Ints]:
    """Each observation with each keypoint at its position, the keypoints numbered through all photos."""
    rows, nodes = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for image, members in group_indices(observations.image):
        # As complex numbers, positions can be sorted and searched.
        spots, wanted = (xy[:, 0] + 1j * xy[:, 1] for xy in (keypoints[image], observations.xy[members]))
        order = np.argsort(spots, kind="stable")
        first = np.searchsorted(spots[order], wanted)
        counts = np.searchsorted(spots[order], wanted, side="right") - first
        rows.append(np.repeat(members, counts))
        nodes.append(order[ranges(first, counts)] + offset[image])
    return np.concatenate(rows), np.concatenate(nodes)
