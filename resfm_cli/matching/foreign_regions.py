"""The parts of the photos that do not move with the scene: a bonnet, or the room behind a turntable.

Their keypoints stay where they are in photo after photo. So do distant things, but those fit the motion of
the rest, and these do not.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from resfm_cli.matching.verification import Verified
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, Floats, Ints, length

CELLS = 48  # Along each side of a photo.
_MIN_STRAYS = 15
_MIN_PHOTO_SHARE = 0.5
_MIN_PARTNERS, _MIN_PARTNER_SHARE = 4, 0.25  # In which a photo's steadiest keypoints must stay.
_STEADY = 0.35  # As a share of how often those do.
_FURTHER, _JITTER_PX = 3.0, 3.0
_MOST_AREA = 0.92
_MIN_HARM = 0.02  # The share of the verified matches in the regions below which verification has coped.


def foreign_regions(
    photo_set: PhotoSet, keypoints: Sequence[Floats], pairs: Mapping[tuple[int, int], Verified]
) -> Bools | None:
    """(photos, CELLS, CELLS), true where a photo is to be ignored. None when there is no need."""
    size = len(keypoints)
    telling = {pair: found for pair, found in pairs.items() if len(found.strays) >= _MIN_STRAYS}
    if len({image for pair in telling for image in pair}) < _MIN_PHOTO_SHARE * size:
        return None
    steadiness, matched = _steadiness(keypoints, pairs)

    def is_apart(first: int, found: Verified) -> bool:
        """Wrong matches stray too, but not the same ones in pair after pair."""
        steady = steadiness[first] > _STEADY
        return steady[found.strays[:, 0]].mean() > 0.5 + steady[found.keypoints[:, 0]].mean() / 2

    apart = {pair: found for pair, found in telling.items() if is_apart(pair[0], found)}
    if len({image for pair in apart for image in pair}) < _MIN_PHOTO_SHARE * size:
        return None
    # Slow parts of the scene are steady too, but they fit its motion, and move further than the strays do.
    for pair, found in apart.items():
        fitting_px, stray_px = (
            length(keypoints[pair[0]][rows[:, 0]] - keypoints[pair[1]][rows[:, 1]])
            for rows in (found.keypoints, found.strays)
        )
        moving = found.keypoints[fitting_px > _FURTHER * np.median(stray_px) + _JITTER_PX]
        for side, image in enumerate(pair):
            steadiness[image][moving[:, side]] = 0
    cells = [cells_of(photo_set, image, xy) for image, xy in enumerate(keypoints)]
    votes = [
        np.bincount(at[seen], np.clip(steady[seen] - _STEADY, -_STEADY, _STEADY) + _STEADY / 3, CELLS**2)
        for at, seen, steady in zip(cells, matched, steadiness, strict=True)
    ]
    regions = _spread(np.array(votes, np.float32)) > 0
    regions[regions.mean(axis=1) > _MOST_AREA] = False
    inside = [regions[first, cells[first][found.keypoints[:, 0]]] for (first, _), found in pairs.items()]
    return regions.reshape(-1, CELLS, CELLS) if np.concatenate(inside).mean() >= _MIN_HARM else None


def cells_of(photo_set: PhotoSet, image: int, xy: Floats) -> Ints:
    camera = photo_set.camera_of(image)
    return np.clip((xy * CELLS / (camera.width, camera.height)).astype(np.int64), 0, CELLS - 1) @ [1, CELLS]


def _steadiness(
    keypoints: Sequence[Floats], pairs: Mapping[tuple[int, int], Verified]
) -> tuple[list[Floats], list[Bools]]:
    """How often each keypoint stays, against its photo's steadiest; and which ones match at all."""
    stays = [np.zeros(len(each), np.int32) for each in keypoints]
    matched = [np.zeros(len(each), bool) for each in keypoints]
    for pair, found in pairs.items():
        for side, image in enumerate(pair):
            stays[image] += np.unpackbits(found.staying[side], count=len(stays[image]))
            matched[image][found.keypoints[:, side]] = True
    partners, steadiness = Counter(image for pair in pairs for image in pair), []
    for image, counts in enumerate(stays):
        matched[image] |= counts > 1
        most = np.sort(counts)[-_MIN_STRAYS:].min() if len(counts) else 0
        enough = most >= max(_MIN_PARTNERS, _MIN_PARTNER_SHARE * partners[image])
        steadiness.append(counts / most if enough else np.zeros(len(counts)))
    return steadiness, matched


def _spread(votes: Floats) -> Floats:
    """With a long tail, so that a cell without votes goes by the nearest ones."""
    row, column = np.divmod(np.arange(CELLS**2, dtype=np.float32), CELLS)
    return votes @ (1 / (3 + (row[:, None] - row) ** 2 + (column[:, None] - column) ** 2) ** 2)
