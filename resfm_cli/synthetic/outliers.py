"""Spoiling clean tracks with outliers that resemble real ones."""

import numpy as np
from numpy.random import Generator

from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.model import Model, reprojection_errors_px
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.mistakes import Mistakes, Proposals
from resfm_cli.util.arrays import Bools, Floats, Ints, group_indices, length, rank_within, starts_of, unit
from resfm_cli.util.errors import InputError

OUTLIER_PX = 4.0
MAX_SHARE = 0.9
NEAR_LINE_PX = 2.0
MAX_CANDIDATES = 2048  # Of a photo's keypoints, for `replace_observations`.

# The kinds of mistake, and how common each is on average. Every scene draws its own mix.
KINDS = (
    (Mistakes.wrong_links, 3.0),
    (Mistakes.merged_tracks, 2.5),
    (Mistakes.repeated_structure, 1.5),
    (Mistakes.near_misses, 2.0),
    (Mistakes.strays, 0.7),
)


def check_share(share: float) -> None:
    if not 0 <= share <= MAX_SHARE:
        raise InputError(f"Cannot make a share of {share} outliers. Ask for 0 to {MAX_SHARE}.")


def inject_outliers(
    tracks: Tracks, photo_set: PhotoSet, poses: Poses, points: Floats, share: float, rng: Generator
) -> tuple[Tracks, Bools]:
    """Tracks in which `share` of the rows are over 4 px from their track's point, and which those are.

    Wrong rows are added, as a matcher adds them, so the tracks stay as solvable as they were and keep
    their numbers. Rows are overwritten only when the tracks have no photos left to grow into.
    """
    check_share(share)
    model = Model(photo_set, poses, points, tracks)
    outlier = model.errors_px > OUTLIER_PX
    wanted = round((share * len(tracks) - outlier.sum()) / (1 - share))
    if wanted <= 0:
        return tracks, outlier
    mistakes = Mistakes(model, rng)
    added = _wrong_rows(mistakes, wanted, rng)
    image, track = np.append(tracks.image, added.image), np.append(tracks.track, added.track)
    order = np.argsort(track * len(photo_set) + image)  # A row's place must not give its label away.
    spoiled = Tracks(image[order], track[order], np.concatenate([tracks.xy, added.xy])[order])
    outlier = np.append(outlier, np.ones(len(added.image), bool))[order]
    lacking = round(share * len(spoiled)) - outlier.sum()
    if lacking > 0.01 * len(spoiled):
        rows = _most_dispensable(spoiled, ~outlier, rng)[:lacking]
        size = mistakes.size[spoiled.image[rows]]
        # Towards a random spot of the photo, which keeps the keypoint inside it.
        to_spot = rng.random(size.shape) * size - spoiled.xy[rows]
        spoiled.xy[rows] += to_spot * np.exp(rng.uniform(-3.5, 0, (len(rows), 1)))
        outlier = reprojection_errors_px(photo_set, poses, points, spoiled) > OUTLIER_PX
    return spoiled, outlier


def _wrong_rows(mistakes: Mistakes, wanted: int, rng: Generator) -> Proposals:
    """Up to `wanted` outliers, each in a photo that its track does not have."""
    model, photos = mistakes.model, len(mistakes.model.photo_set)
    taken = np.sort(mistakes.tracks.track * photos + mistakes.tracks.image)
    accepted, tries = [], 3.0
    mix = rng.dirichlet([weight for _, weight in KINDS])
    for _ in range(5):
        counts = np.ceil(mix * wanted * tries).astype(int)
        batches = [propose(mistakes, int(count)) for (propose, _), count in zip(KINDS, counts, strict=True)]
        track, image, xy = (np.concatenate(column) for column in zip(*batches, strict=True))
        # The same leading part of every batch is used, so that groups stay whole and the mix holds.
        position = np.concatenate([np.linspace(0, 1, len(batch.track)) for batch in batches])
        key = track * photos + image
        free = taken[np.minimum(np.searchsorted(taken, key), len(taken) - 1)] != key
        rows = np.flatnonzero(free & ((xy > 0) & (xy < mistakes.size[image])).all(axis=1))
        errors = reprojection_errors_px(
            model.photo_set, model.poses, model.points, Tracks(image[rows], track[rows], xy[rows])
        )
        rows = rows[errors > OUTLIER_PX]
        rows = rows[np.unique(key[rows], return_index=True)[1]]
        tries = min(1.3 * counts.sum() / max(len(rows), 1), 12)
        rows = rows[np.argsort(position[rows])[:wanted]]
        accepted.append((track[rows], image[rows], xy[rows]))
        wanted -= len(rows)
        if wanted == 0:
            break
        taken = np.sort(np.append(taken, key[rows]))
    return Proposals(*(np.concatenate(column) for column in zip(*accepted, strict=True)))


def _most_dispensable(tracks: Tracks, inlier: Bools, rng: Generator) -> Ints:
    """The inliers in random order, but with the last two of each track at the end."""
    rows = np.flatnonzero(inlier)
    rank = rank_within(tracks.track[rows], rng.random(len(rows)))
    return rows[np.argsort(rng.random(len(rows)) - np.minimum(rank, 2))]


def replace_observations(
    tracks: Tracks, photo_set: PhotoSet, poses: Poses, share: float, rng: Generator
) -> tuple[Tracks, Bools]:
    """Move `share` of the rows to other keypoints of their photos, and say which were moved.

    Half go to a keypoint near the epipolar line of another view of their track, and half to any.
    """
    check_share(share)
    chosen = rng.permutation(len(tracks))[: round(share * len(tracks))]
    replaced, on_line = np.zeros((2, len(tracks)), bool)
    replaced[chosen], on_line[chosen[::2]] = True, True
    partner = _partners(tracks, replaced, rng)
    rays = poses.to_world(tracks.image, photo_set.rays(tracks.image, tracks.xy))
    xy = tracks.xy.copy()
    for photo, members in group_indices(tracks.image):
        keypoints = rng.permutation(members)[:MAX_CANDIDATES]
        moving = members[replaced[members]]
        for rows in np.array_split(moving, len(moving) // 1024 + 1):
            other = partner[rows]
            planes = unit(np.cross(poses.centres[tracks.image[other]] - poses.centres[photo], rays[other]))
            off_line_px = np.nan_to_num(np.abs(planes @ rays[keypoints].T), nan=1) * photo_set.focal_px[photo]
            cost = np.maximum(off_line_px, NEAR_LINE_PX) * on_line[rows, None]
            cost += 0.01 * rng.random(cost.shape)
            # A keypoint beside the right one would be no outlier.
            apart = length(tracks.xy[rows, None] - tracks.xy[keypoints])
            cost[apart < 2 * OUTLIER_PX * photo_set.pixel_scale[photo]] = np.inf
            possible = np.isfinite(cost.min(axis=1))
            xy[rows[possible]] = tracks.xy[keypoints[cost.argmin(axis=1)[possible]]]
            replaced[rows] = possible
    return Tracks(tracks.image, tracks.track, xy), replaced


def _partners(tracks: Tracks, replaced: Bools, rng: Generator) -> Ints:
    """For each replaced row, another of its track: one that is left alone, if there is any."""
    order = np.lexsort((rng.random(len(tracks)) + replaced, tracks.track))
    start = starts_of(tracks.lengths)[tracks.track]
    first, last = order[start], order[start + tracks.lengths[tracks.track] - 1]
    return np.where(first == np.arange(len(tracks)), last, first)
